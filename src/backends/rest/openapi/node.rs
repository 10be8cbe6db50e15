//! A document's tree. It takes about a third of the memory that `serde_json::Value` would.

use std::ops::Index;

use serde_json::{Number, Value};

#[derive(Default)]
pub enum Node {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    Text(Box<str>),
    List(Box<[Node]>),
    /// Sorted by name.
    Map(Box<[Member]>),
}

pub struct Member {
    pub name: Box<str>,
    pub value: Node,
    /// Where it stood among its siblings.
    pub position: usize,
}

impl Node {
    /// Of two members with one name, the later counts.
    pub fn map(mut members: Vec<Member>) -> Self {
        members.sort_unstable_by(|a, b| a.name.cmp(&b.name).then(b.position.cmp(&a.position)));
        members.dedup_by(|next, kept| next.name == kept.name);
        Self::Map(members.into())
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        let Self::Map(members) = self else { return None };
        let at = members.binary_search_by(|member| (*member.name).cmp(name)).ok()?;
        Some(&members[at].value)
    }

    /// In the document's order. None if it is no map.
    pub fn members(&self) -> Vec<(&str, &Self)> {
        let Self::Map(members) = self else { return Vec::new() };
        let mut members: Vec<_> = members.iter().collect();
        members.sort_unstable_by_key(|member| member.position);
        members.into_iter().map(|member| (&*member.name, &member.value)).collect()
    }

    /// None if it is no list.
    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// As text, for where YAML has read `3.1` or `8080` as a number.
    pub fn scalar(&self) -> Option<String> {
        match self {
            Self::Text(text) => Some(text.to_string()),
            Self::Number(number) => Some(number.to_string()),
            _ => None,
        }
    }

    pub fn flag(&self) -> Option<bool> {
        if let Self::Bool(flag) = self { Some(*flag) } else { None }
    }

    pub fn is_true(&self) -> bool {
        self.flag() == Some(true)
    }

    pub fn is_map(&self) -> bool {
        matches!(self, Self::Map(_))
    }

    /// Tells it from every other node of its document.
    pub fn identity(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// About the length of its JSON, with a little more for each value.
    pub fn weight(&self) -> usize {
        const PER_VALUE: usize = 8;
        let inner = match self {
            Self::Text(text) => text.len(),
            Self::List(items) => items.iter().map(Self::weight).sum(),
            Self::Map(members) => members.iter().map(|member| member.name.len() + member.value.weight()).sum(),
            Self::Null | Self::Bool(_) | Self::Number(_) => 0,
        };
        PER_VALUE + inner
    }

    pub fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => Value::Bool(*flag),
            Self::Number(number) => Value::Number(number.clone()),
            Self::Text(text) => Value::from(&**text),
            Self::List(items) => items.iter().map(Self::to_value).collect(),
            Self::Map(_) => self.members().into_iter().map(|(name, value)| (name, value.to_value())).collect(),
        }
    }

    /// Visits the text of every `$ref` in it.
    pub fn each_reference(&mut self, visit: &mut impl FnMut(&mut Box<str>)) {
        match self {
            Self::List(items) => items.iter_mut().for_each(|item| item.each_reference(visit)),
            Self::Map(members) => members.iter_mut().for_each(|member| match &mut member.value {
                Self::Text(text) if &*member.name == "$ref" => visit(text),
                value => value.each_reference(visit),
            }),
            _ => {}
        }
    }
}

/// Null where there is no such member.
impl Index<&str> for Node {
    type Output = Self;

    fn index(&self, name: &str) -> &Self {
        self.get(name).unwrap_or(&Self::Null)
    }
}

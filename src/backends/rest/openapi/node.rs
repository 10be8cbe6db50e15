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

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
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

    /// Visits the text of every `$ref` in it, and of every reference in a discriminator's `mapping`.
    pub fn each_reference(&mut self, visit: &mut impl FnMut(&mut Box<str>)) {
        let is_discriminator = self["propertyName"].text().is_some();
        match self {
            Self::List(items) => items.iter_mut().for_each(|item| item.each_reference(visit)),
            Self::Map(members) => members.iter_mut().for_each(|member| match (&*member.name, &mut member.value) {
                ("$ref", Self::Text(text)) => visit(text),
                ("mapping", Self::Map(targets)) if is_discriminator => {
                    for target in targets {
                        if let Self::Text(text) = &mut target.value {
                            visit(text);
                        }
                    }
                }
                (_, value) => value.each_reference(visit),
            }),
            _ => {}
        }
    }

    /// Visits the name of every `$anchor` in it, with the path of the schema that has it. `path` is this node's.
    pub fn each_anchor(&self, path: &mut Vec<usize>, visit: &mut impl FnMut(&str, &[usize])) {
        if let Some(name) = self["$anchor"].text() {
            visit(name, path);
        }
        for (at, child) in (0..).map_while(|at| Some((at, self.child(at)?))) {
            path.push(at);
            child.each_anchor(path, visit);
            path.pop();
        }
    }

    /// The item or the member's value at this index.
    pub fn child(&self, at: usize) -> Option<&Self> {
        match self {
            Self::Map(members) => members.get(at).map(|member| &member.value),
            _ => self.items().get(at),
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

impl From<Value> for Node {
    fn from(value: Value) -> Self {
        let member = |(position, (name, value)): (usize, (String, Value))| Member {
            name: name.into(),
            value: value.into(),
            position,
        };
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(flag),
            Value::Number(number) => Self::Number(number),
            Value::String(text) => Self::Text(text.into()),
            Value::Array(items) => Self::List(items.into_iter().map(Self::from).collect()),
            Value::Object(members) => Self::map(members.into_iter().enumerate().map(member).collect()),
        }
    }
}

//! What is known of one object that a call names.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{
    BackendId, Cause, Declared, Denial, ListedTool, Origin, Requirement, Rule, ServerRules, ServerSet, mirrors,
};
use crate::protocol::mcp::{Call, List};

/// One tool, prompt or resource. The judge, the limits, the argument rules and the audit all read this.
#[derive(Clone)]
pub struct Resolved {
    /// The public name or URI. For an alias, that of the tool which it stands for.
    pub name: String,
    /// `List::Tools`, `List::Prompts`, `List::Events` or `List::Resources`.
    pub kind: List,
    /// Its name at its backend, where that is another.
    pub(super) renamed_from: Option<String>,
    pub backend: Option<BackendId>,
    /// A tool's definition, if a list at hand has it.
    pub tool: Option<Arc<ListedTool>>,
    pub requirement: Requirement,
    /// Those of a URI's other spellings, which must be met too.
    pub(super) of_spellings: Vec<Requirement>,
    /// For a widget without an access rule, the tools that name it.
    pub shown_by: Vec<Resolved>,
    /// Why nobody may use it, whatever their token.
    pub obstacle: Option<Denial>,
    /// The servers whose list for this caller must be read before it can be judged.
    pub unread: ServerSet,
    /// Whether it is open to some caller if those lists turn out to lack it.
    pub is_open_if_absent: bool,
}

/// One for each of `Call::targets`.
pub type ResolvedCall = SmallVec<[Resolved; 1]>;

impl Resolved {
    pub(super) fn new(kind: List, name: &str, requirement: Requirement) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            renamed_from: None,
            backend: None,
            tool: None,
            requirement,
            of_spellings: Vec::new(),
            shown_by: Vec::new(),
            obstacle: None,
            unread: ServerSet::NONE,
            is_open_if_absent: false,
        }
    }

    pub fn is_tool(&self) -> bool {
        self.kind == List::Tools
    }

    /// The name under which it is sent to its backend.
    pub fn own_name(&self) -> &str {
        self.renamed_from.as_ref().unwrap_or(&self.name)
    }

    /// The rule that gives access to it, unless that is not known.
    pub fn rule(&self) -> Option<&Arc<Rule>> {
        (self.obstacle.is_none() && self.unread.is_empty()).then_some(&self.requirement.access)
    }

    /// As if the lists that it waits for said nothing new. It is for a verdict that is only shown.
    pub fn without_lookups(&self) -> Self {
        Self { unread: ServerSet::NONE, ..self.clone() }
    }

    /// Itself, and for a widget the tools that name it.
    pub fn with_tools(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.shown_by)
    }

    pub(super) fn requirements(&self) -> impl Iterator<Item = &Requirement> {
        [&self.requirement].into_iter().chain(&self.of_spellings)
    }

    pub(super) fn place(&mut self, index: usize, server: &ServerRules, own_name: &str) {
        self.backend = Some(BackendId::Upstream(index));
        self.renamed_from = (own_name != self.name).then(|| own_name.to_owned());
        self.requirement.on_top.extend(server.rule.clone());
    }

    pub(super) fn blocked(self, cause: Cause) -> Self {
        Self { obstacle: Some(cause.into()), unread: ServerSet::NONE, ..self }
    }

    /// Only a tool's schema says which header repeats an argument, how a name with dots is read,
    /// and whether a ruled argument is still the one in the lock.
    pub(super) fn needs_inputs(&self, server: &ServerRules, call: Option<&Call>) -> bool {
        let Some(call) = call else { return false };
        let is_needed =
            |(name, _): (&String, _)| server.locked.is_some() || name.contains('.') || mirrors::are_in_use(call);
        self.requirement.ruled_arguments().any(is_needed) || server.checks_mirrors && mirrors::are_sent(call)
    }

    /// Adds what the tool declares, now and in the lock. A caller must meet both.
    pub(super) fn hold_to(
        &mut self,
        live: Option<&Arc<ListedTool>>,
        locked: Option<&Arc<ListedTool>>,
        heeds_declared: bool,
    ) {
        if let Some((live, locked)) = live.zip(locked)
            && let Some((name, _)) =
                self.requirement.ruled_arguments().find(|(name, _)| !live.inputs.agrees_on(&locked.inputs, name))
        {
            self.obstacle =
                Some(Cause::Closed(format!("its ruled argument `{name}` has changed since the lock")).into());
        }
        if !heeds_declared || !self.requirement.heeds_declaration() {
            return;
        }
        let live = live.filter(|live| locked.is_none_or(|locked| locked.declared != live.declared));
        let (written, mut is_written_needed) = (self.requirement.access.clone(), false);
        for tool in locked.into_iter().chain(live) {
            match &tool.declared {
                Declared::Nothing => is_written_needed = true,
                Declared::Schemes(rule) => self.requirement.add_declared(rule),
                Declared::Unreadable => self.obstacle = Some(Denial::by(Cause::UnreadableSchemes, "declared")),
            }
        }
        // Where one of the two declares nothing, `default` speaks for it, so a new declaration opens nothing.
        if is_written_needed && self.requirement.access.origin == Origin::Declared {
            self.requirement.on_top.push(written);
        }
    }
}

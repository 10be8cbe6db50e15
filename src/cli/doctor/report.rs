//! The findings. All text passes through here, so none reaches a terminal raw or with a token in it.

use std::fmt::Display;

use serde::Serialize;

use crate::base::secret::Redactor;

const MAX_TEXT: usize = 1500;
pub const MAX_NAMES: usize = 30;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Pass,
    Warn,
    Fail,
    Skip,
}

#[derive(Serialize)]
pub struct Check {
    pub name: &'static str,
    pub status: Status,
    pub detail: String,
    /// Empty unless it warns or fails.
    pub fix: String,
    /// The URL, provider or other thing that was looked at.
    pub about: String,
    /// Lines of config that mend it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub config: Vec<String>,
}

pub struct Report<'a> {
    pub checks: Vec<Check>,
    about: String,
    secrets: Redactor,
    /// Hears of each check at once, since a whole run can take a while.
    watcher: Box<dyn FnMut(&Check) + 'a>,
}

impl<'a> Report<'a> {
    pub fn new(watcher: impl FnMut(&Check) + 'a) -> Self {
        Self { checks: Vec::new(), about: String::new(), secrets: Redactor::default(), watcher: Box::new(watcher) }
    }

    pub fn count(&self, status: Status) -> usize {
        self.checks.iter().filter(|check| check.status == status).count()
    }

    /// Names what the next checks are about.
    pub(super) fn about(&mut self, subject: impl Display) {
        self.about = self.printable(subject);
    }

    pub(super) fn hide(&mut self, secret: &str) {
        self.secrets.add(secret);
    }

    pub(super) fn pass(&mut self, name: &'static str, detail: impl Display) {
        self.add(Status::Pass, name, detail, "");
    }

    pub(super) fn skip(&mut self, name: &'static str, detail: impl Display) {
        self.add(Status::Skip, name, detail, "");
    }

    pub(super) fn warn(&mut self, name: &'static str, detail: impl Display, fix: impl Display) {
        self.add(Status::Warn, name, detail, fix);
    }

    pub(super) fn fail(&mut self, name: &'static str, detail: impl Display, fix: impl Display) {
        self.add(Status::Fail, name, detail, fix);
    }

    pub(super) fn add(&mut self, status: Status, name: &'static str, detail: impl Display, fix: impl Display) {
        self.add_with(status, name, detail, fix, &[]);
    }

    /// A warning that lines of `config` mend.
    pub(super) fn suggest(&mut self, name: &'static str, detail: impl Display, fix: impl Display, config: &[String]) {
        self.add_with(Status::Warn, name, detail, fix, config);
    }

    fn add_with(
        &mut self,
        status: Status,
        name: &'static str,
        detail: impl Display,
        fix: impl Display,
        config: &[String],
    ) {
        let (detail, fix) = (self.printable(detail), self.printable(fix));
        let config = config.iter().map(|line| self.printable(line)).collect();
        let check = Check { name, status, detail, fix, about: self.about.clone(), config };
        (self.watcher)(&check);
        self.checks.push(check);
    }

    fn printable(&self, text: impl Display) -> String {
        let mut shown = String::new();
        for c in self.secrets.redact(&text.to_string()).chars() {
            match c {
                _ if shown.len() > MAX_TEXT => return shown + "...",

                '"' | '\'' | '\\' => shown.push(c),
                _ => shown.extend(c.escape_debug()),
            }
        }
        shown
    }
}

/// Names in a row, of which only so many are spelled out.
pub fn listed(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut names = names.into_iter();
    let short = |name: &str| name[..name.floor_char_boundary(128)].to_owned();
    let shown: Vec<_> = names.by_ref().take(MAX_NAMES).map(|name| short(name.as_ref())).collect();
    match names.count() {
        0 if shown.is_empty() => "none".to_owned(),
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

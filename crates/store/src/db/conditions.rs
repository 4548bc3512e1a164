//! A WHERE clause made of whichever filters were given. Values only ever travel as arguments.

use super::Arg;

#[derive(Default)]
pub(crate) struct Conditions<'a> {
    parts: Vec<String>,
    pub args: Vec<Arg<'a>>,
}

impl<'a> Conditions<'a> {
    pub fn add(&mut self, sql: impl Into<String>) {
        self.parts.push(sql.into());
    }

    /// The placeholder for a value.
    pub fn bind(&mut self, value: impl Into<Arg<'a>>) -> String {
        self.args.push(value.into());
        format!("${}", self.args.len())
    }

    /// Adds `sql` if there is a value, which takes the place of each `?`.
    pub fn given(&mut self, sql: &str, value: Option<impl Into<Arg<'a>>>) {
        if let Some(value) = value {
            let placeholder = self.bind(value);
            self.add(sql.replace('?', &placeholder));
        }
    }

    pub fn sql(&self) -> String {
        self.parts
            .iter()
            .fold("TRUE".into(), |all, part| format!("{all} AND ({part})"))
    }
}

/// For `LIKE ... ESCAPE '!'`, so that the text matches only itself.
pub(crate) fn like_escaped(text: &str) -> String {
    text.replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_")
}

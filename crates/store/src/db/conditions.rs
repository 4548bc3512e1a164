//! Builds a WHERE clause from whichever filters were given.

use super::arguments::Arg;

/// Conditions that must all hold. Their values travel as arguments, and never in the SQL.
#[derive(Default)]
pub(crate) struct Conditions<'a> {
    parts: Vec<String>,
    pub args: Vec<Arg<'a>>,
}

impl<'a> Conditions<'a> {
    /// Adds a condition that has no value, or whose values come from [`Self::bind`].
    pub fn add(&mut self, sql: impl Into<String>) {
        self.parts.push(sql.into());
    }

    /// Adds an argument, and returns its placeholder.
    pub fn bind(&mut self, value: impl Into<Arg<'a>>) -> String {
        self.args.push(value.into());
        format!("${}", self.args.len())
    }

    /// Adds a condition only if there is a value. Each `?` in `sql` stands for the value.
    pub fn add_if_given(&mut self, sql: &str, value: Option<impl Into<Arg<'a>>>) {
        if let Some(value) = value {
            let placeholder = self.bind(value);
            self.add(sql.replace('?', &placeholder));
        }
    }

    /// What follows the word WHERE.
    pub fn sql(&self) -> String {
        let mut sql = String::from("TRUE");
        for part in &self.parts {
            sql += &format!(" AND ({part})");
        }
        sql
    }
}

/// Escapes text for `LIKE ... ESCAPE '!'`, so that it matches only itself.
pub(crate) fn like_escaped(text: &str) -> String {
    text.replace('!', "!!")
        .replace('%', "!%")
        .replace('_', "!_")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_that_is_not_given_takes_no_placeholder() {
        let mut conditions = Conditions::default();
        conditions.add_if_given("a = ?", None::<i64>);
        conditions.add_if_given("b = ? OR c = ?", Some("it's"));
        assert_eq!(conditions.sql(), "TRUE AND (b = $1 OR c = $1)");
        assert_eq!(conditions.args.len(), 1);
    }

    #[test]
    fn wildcards_match_only_themselves() {
        assert_eq!(like_escaped("100%_!"), "100!%!_!!");
    }
}

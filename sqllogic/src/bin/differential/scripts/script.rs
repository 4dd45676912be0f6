//! A script's statements, as the grammar writes them: each ends with `;;`, and may have marks anywhere within.

use std::fmt;

/// The mark of [`Statement::is_guarded`], which passes from a definition to its users.
pub const GUARDED: &str = "@guarded ";

/// One statement, and how its answers are to be compared.
pub struct Statement {
    pub sql: String,
    /// `@second`: it runs on the second connection.
    pub is_on_second: bool,
    /// `@ordered`: the order of its rows is part of the answer.
    pub is_ordered: bool,
    /// `@guarded`: it has an expression that would fail, but only for rows that its result does not need.
    pub is_guarded: bool,
    /// `@pure`: it changes nothing, so the script can go on although only one server ran it to its end.
    pub is_pure: bool,
    /// `@rewritten`: its snapshot may be older than an `ALTER TABLE` that computed new values.
    pub follows_rewrite: bool,
    /// It or an earlier statement is a `@regrant`: a grant on a column by a role that may not own the table.
    pub follows_regrant: bool,
}

impl Statement {
    /// The statements of a text that was drawn from the grammar.
    pub fn list(text: &str) -> Vec<Statement> {
        let statements = text.split(";;").map(Statement::parse).filter(|statement| !statement.sql.is_empty());
        let carry = |seen: &mut bool, statement: Statement| {
            *seen |= statement.follows_regrant;
            Some(Statement { follows_regrant: *seen, ..statement })
        };
        statements.scan(false, carry).collect()
    }

    fn parse(text: &str) -> Statement {
        let mut sql = text.to_owned();
        let mut take = |mark: &str| {
            let found = sql.contains(mark);
            sql = sql.replace(mark, "");
            found
        };
        Statement {
            is_on_second: take("@second "),
            is_ordered: take("@ordered "),
            is_guarded: take(GUARDED),
            is_pure: take("@pure "),
            follows_rewrite: take("@rewritten "),
            follows_regrant: take("@regrant "),
            sql: sql.trim().to_owned(),
        }
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{};", if self.is_on_second { "/* second connection */ " } else { "" }, self.sql)
    }
}

/// Statements that work in a schema of their own.
pub struct Script {
    pub number: u64,
    pub schema: String,
    /// Settings for Cottle alone, as `name=value`.
    pub variation: &'static [&'static str],
    pub uses_extended_protocol: bool,
    pub body: Vec<Statement>,
    /// What shows the schema's contents and behaviour, in the original and wherever its dump is loaded.
    pub probes: Vec<Statement>,
}

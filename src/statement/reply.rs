//! Where a statement's rows go, and the tag that ends them.

use std::borrow::Cow;
use std::ops::Range;

use cottle_catalog::Catalog;
use cottle_executor::Spool;
use cottle_plan::ResultColumn;
use cottle_types::{Batch, Error, Oid, Result, Type, Value};
use cottle_wire::{Client, Field, Format};

use super::SessionState;
use crate::context::ClientLink;

/// A command tag, as in `UPDATE 3`.
#[derive(Clone, Debug)]
pub(crate) struct Tag {
    pub words: Cow<'static, str>,
    pub rows: Option<u64>,
}

impl From<&'static str> for Tag {
    fn from(words: &'static str) -> Self {
        Self { words: words.into(), rows: None }
    }
}

impl Tag {
    /// One that says how many rows there were.
    pub fn counted(words: &'static str, rows: u64) -> Self {
        Self { words: words.into(), rows: Some(rows) }
    }
}

/// Takes a statement's rows.
pub(crate) struct Reply<'a> {
    /// A statement within a routine has none.
    pub client: Option<&'a ClientLink>,
    pub formats: &'a [Format],
    /// Whether a description goes before the rows, as in the simple protocol.
    pub describes: bool,
    /// Where the rows wait instead, for a client that takes a few at a time.
    pub spool: Option<&'a mut Spool>,
}

/// A column of a result that the server makes.
pub(crate) fn text_column(name: &str) -> ResultColumn {
    ResultColumn {
        collation: None,
        name: name.into(),
        ty: Type::TEXT,
        base: Type::TEXT,
        typmod: -1,
        table: Oid(0),
        number: 0,
    }
}

/// The column of a result for a field of a row. A client is told of a domain's base type.
pub(crate) fn field_column(catalog: &Catalog, field: &cottle_types::Field) -> ResultColumn {
    let base = catalog.base_type(field.ty, -1).0;
    ResultColumn { ty: field.ty, base, typmod: field.typmod, ..text_column(&field.name) }
}

/// Sends a description of rows.
pub(crate) fn describe(client: &mut Client, columns: &[ResultColumn], formats: &[Format]) {
    let fields = columns.iter().map(|c| Field {
        name: &c.name,
        data_type: c.base,
        modifier: c.typmod,
        table: c.table,
        column: c.number,
    });
    client.row_description(fields, formats);
}

impl<'a> Reply<'a> {
    /// One that drops its rows.
    pub fn nowhere() -> Self {
        Reply { client: None, formats: &[], describes: false, spool: None }
    }

    /// The client, for a statement that cannot do without one.
    pub fn client(&self) -> Result<&'a ClientLink> {
        self.client.ok_or_else(|| Error::unsupported("exchanging data with the client in a routine"))
    }

    /// Announces the rows that follow, if the protocol wants that.
    pub fn columns(&mut self, columns: &[ResultColumn]) {
        if let Some(client) = self.client.filter(|_| self.describes) {
            describe(&mut client.borrow_mut(), columns, self.formats);
        }
    }

    /// Sends some rows of a batch, or keeps them in the spool.
    pub fn rows(&mut self, state: &SessionState, batch: &Batch, rows: Range<usize>, types: &[Type]) -> Result<()> {
        if let Some(mut client) = self.client.map(ClientLink::borrow_mut) {
            state.client.pass_on_notices(&mut client);
            if self.spool.is_none() {
                return client.rows(batch, rows, types, self.formats, state);
            }
        }
        let Some(spool) = &mut self.spool else { return Ok(()) };
        let mut part = Batch::new(types);
        part.columns.iter_mut().zip(&batch.columns).for_each(|(to, from)| to.extend_from(from, rows.clone()));
        part.rows = rows.len();
        let snapshot = state.transaction().snapshot(cottle_storage::Reading::Statement);
        spool.append(&part, &state.context(&snapshot, &[], state))
    }

    /// Sends a whole result that the server has made.
    pub fn table(
        &mut self,
        state: &SessionState,
        columns: &[ResultColumn],
        rows: impl IntoIterator<Item = Vec<Value>>,
    ) -> Result<()> {
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        let mut batch = Batch::new(&types);
        rows.into_iter().for_each(|row| batch.push_row(&row));
        self.columns(columns);
        self.rows(state, &batch, 0..batch.rows, &types)
    }
}

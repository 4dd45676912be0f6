//! XMLCONCAT and `xmlagg`.

use cottle_types::{Builder, Call, Column, Result, Row, check_size};

use super::declaration::Declaration;
use crate::aggregate::{State, grouped};

/// What the declarations of several values agree on.
struct Agreement {
    version: Option<String>,
    standalone: Option<bool>,
}

/// The values so far, without their declarations.
#[derive(Default)]
struct Concatenation {
    /// `None` until there is a value.
    agreement: Option<Agreement>,
    bodies: String,
}

impl Concatenation {
    /// A version survives if all values have it, and `standalone` if all state it. The whole stands alone if each does.
    fn append(&mut self, declaration: Declaration<'_>, body: &str) -> Result<()> {
        let Declaration { version, standalone } = declaration;
        let agreed = self.agreement.get_or_insert_with(|| Agreement { version: version.map(String::from), standalone });
        agreed.version.take_if(|agreed| Some(agreed.as_str()) != version);
        agreed.standalone = agreed.standalone.zip(standalone).map(|(earlier, this)| earlier && this);
        check_size(self.bodies.len() + body.len())?;
        self.bodies.push_str(body);
        Ok(())
    }

    fn push(&mut self, value: &str) -> Result<()> {
        let (declaration, body) = Declaration::split(value);
        self.append(declaration, body)
    }

    fn declaration(&self) -> Option<Declaration<'_>> {
        let Agreement { version, standalone } = self.agreement.as_ref()?;
        Some(Declaration { version: version.as_deref(), standalone: *standalone })
    }

    fn put(&self, out: &mut Column) -> Result<()> {
        out.put(self.declaration().map(|declaration| declaration.to_text() + &self.bodies))
    }
}

impl State for Concatenation {
    fn add(&mut self, row: &Row<'_>) -> Result<()> {
        self.push(row.text(0))
    }

    fn merge(&mut self, _: &Call<'_>, other: Self) -> Result<()> {
        other.declaration().map_or(Ok(()), |declaration| self.append(declaration, &other.bodies))
    }

    fn heap_size(&self) -> usize {
        self.bodies.capacity()
    }
}

fn concatenate(a: &Row<'_>, out: &mut Column) -> Result<()> {
    let mut whole = Concatenation::default();
    (0..a.count()).filter(|index| !a.is_null(*index)).try_for_each(|index| whole.push(a.text(index)))?;
    whole.put(out)
}

pub(super) fn declare(b: &mut Builder) {
    b.scalar("sql_xmlconcat(variadic xml) xml", concatenate).lax();
    b.scalar("xmlconcat2(xml, xml) xml", concatenate).lax();
    b.aggregate("xmlagg(xml) xml", |_, _| grouped::<Concatenation>(|whole, _, out| whole.put(out)));
}

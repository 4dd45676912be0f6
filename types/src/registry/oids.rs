//! The OIDs of built-in functions, operators and casts.
//!
//! `oids.txt` has PostgreSQL 18's, and fixes one for each built-in that PostgreSQL lacks. `types/make-oids` writes it.
//! A built-in that is not yet listed gets a free OID, chosen by a hash of its signature.

use std::fmt::Write;
use std::ops::Range;

use hashbrown::{HashMap, HashSet};

use crate::{Function, Oid, Type, Variadic};

/// PostgreSQL gives none of these to a function, an operator or a cast.
const OWN: Range<u32> = 11_000..13_000;

pub(super) struct Numbering {
    /// By the rest of its line: `function`, `operator` or `cast` by its initial, a name, and the OIDs of types.
    listed: HashMap<&'static str, u32>,
    taken: HashSet<u32>,
    signature: String,
}

impl Numbering {
    pub fn new() -> Self {
        let mut listed = HashMap::with_capacity(4096);
        let lines = include_str!("oids.txt").lines().filter_map(|line| line.split_once(' '));
        listed.extend(lines.filter_map(|(oid, signature)| Some((signature, oid.parse::<u32>().ok()?))));
        let taken = listed.values().copied().filter(|oid| OWN.contains(oid)).collect();
        Self { listed, taken, signature: String::new() }
    }

    /// A variadic argument goes by its element's type, or by the array's if an earlier function takes just that.
    pub fn function(&mut self, function: &Function) -> Oid {
        let (name, arguments) = (&function.name, &function.arguments);
        if function.variadic != Variadic::No
            && !self.is_listed('f', name, arguments)
            && let Some((array, leading)) =
                arguments.split_last().and_then(|(last, rest)| Some((last.array_type()?, rest)))
            && let with_array = [leading, &[array]].concat()
            && self.is_listed('f', name, &with_array)
        {
            return self.number('f', name, &with_array);
        }
        self.number('f', name, arguments)
    }

    pub fn operator(&mut self, name: &str, operands: &[Type]) -> Oid {
        self.number('o', name, operands)
    }

    pub fn cast(&mut self, from: Type, to: Type) -> Oid {
        self.number('c', "::", &[from, to])
    }

    fn spell(&mut self, kind: char, name: &str, types: &[Type]) {
        self.signature.clear();
        self.signature.extend([kind, ' ']);
        self.signature.push_str(name);
        types.iter().for_each(|ty| _ = write!(self.signature, " {}", ty.oid.0));
    }

    fn is_listed(&mut self, kind: char, name: &str, types: &[Type]) -> bool {
        self.spell(kind, name, types);
        self.listed.contains_key(&*self.signature)
    }

    /// No OID is given twice.
    fn number(&mut self, kind: char, name: &str, types: &[Type]) -> Oid {
        self.spell(kind, name, types);
        Oid(self.listed.remove(&*self.signature).unwrap_or_else(|| {
            let hash = self.signature.bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
            let mut candidates = OWN.cycle().skip(hash as usize % OWN.len()).take(OWN.len());
            candidates.find(|oid| self.taken.insert(*oid)).expect("fewer built-ins are our own than OIDs")
        }))
    }
}

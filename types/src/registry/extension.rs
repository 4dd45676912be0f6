//! The extensions that this program has the code for.

use std::sync::OnceLock;

use hashbrown::HashMap;

use super::{Builder, Declarations, Function};

/// What CREATE EXTENSION can install.
#[derive(Debug)]
pub struct Extension {
    pub name: &'static str,
    pub version: &'static str,
    pub comment: &'static str,
    /// Declares its objects. It runs once, after the built-ins have been declared, so it may borrow from those.
    pub declare: fn(&mut Builder),
}

/// An extension with its objects, which have no OIDs or schema yet.
#[derive(Debug)]
pub struct AvailableExtension {
    pub extension: &'static Extension,
    pub members: Declarations,
}

#[derive(Default)]
struct Available {
    extensions: &'static [AvailableExtension],
    by_signature: HashMap<String, &'static Function>,
}

static AVAILABLE: OnceLock<Available> = OnceLock::new();

pub(super) fn install(extensions: &'static [Extension]) {
    AVAILABLE.get_or_init(|| {
        let read = |extension: &'static Extension| AvailableExtension {
            extension,
            members: Builder::collect(extension.declare),
        };
        let extensions: &'static [AvailableExtension] = extensions.iter().map(read).collect::<Vec<_>>().leak();
        let mut by_signature = HashMap::new();
        for function in extensions.iter().flat_map(|available| &available.members.functions) {
            let earlier = by_signature.insert(function.signature(), function);
            assert!(earlier.is_none(), "{} is declared twice", function.signature());
        }
        Available { extensions, by_signature }
    });
}

/// Every extension that can be installed.
pub fn available_extensions() -> &'static [AvailableExtension] {
    AVAILABLE.get().map_or(&[], |available| available.extensions)
}

/// The code of an extension's function, by the [`Function::signature`] that the catalog keeps for it, or else
/// the [unlisted](Builder::unlisted) code of that name.
pub fn native_function(signature: &str) -> Option<&'static Function> {
    let unlisted = || super::registry().unlisted.iter().find(|function| function.name == signature);
    AVAILABLE.get()?.by_signature.get(signature).copied().or_else(unlisted)
}

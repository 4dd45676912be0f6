//! What a function makes of an argument before it can use it: a parsed template, a compiled pattern, a set of keys.
//!
//! The result is a type that implements [`Prepare`], and the function asks for it with [`Row::prepared`]. The
//! [`CallSite`] keeps the last one, which serves all its rows, batches and one-row calls for as long as the argument
//! stays the same. Behind the call sites, one bounded cache serves the whole server.

use std::any::{Any, TypeId};
use std::cell::{Cell, Ref, RefCell};
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};

use hashbrown::{DefaultHashBuilder, HashMap};

use super::{Call, Row};
use crate::{Cache, Field, Oid, Result};

/// The most values that the server's cache holds, and the most bytes.
const MOST_ENTRIES: usize = 512;
const MOST_BYTES: usize = 32 << 20;

/// Something that is made from an argument's bytes and some options, and from nothing else.
pub trait Prepare: Sized + Send + Sync + 'static {
    /// All that the result depends on besides the argument.
    type Options: Clone + Eq + Hash + Send + Sync;

    /// Whether the server's cache keeps it too. That is not worth while for what is quickly made or holds users' rows.
    const IS_SHARED: bool = true;

    /// Makes it. A failure is not kept, so it is raised again for each row that meets it.
    fn prepare(source: &[u8], options: &Self::Options) -> Result<Self>;

    /// About how many bytes it holds, given the length of its source.
    fn memory_size(&self, source_length: usize) -> usize {
        32 * source_length
    }
}

/// A prepared value, with what it was made from.
struct Entry<T: Prepare> {
    source: Box<[u8]>,
    options: T::Options,
    value: T,
}

type AnyEntry = Arc<dyn Any + Send + Sync>;

impl<T: Prepare> Entry<T> {
    /// Finds it in the server's cache, or makes it.
    fn obtain(source: &[u8], options: &T::Options) -> Result<Arc<Entry<T>>> {
        let make = || {
            let value = T::prepare(source, options)?;
            Ok(Arc::new(Entry { source: source.into(), options: options.clone(), value }))
        };
        if !T::IS_SHARED {
            return make();
        }
        let hash = SHARED.hasher.hash_one((TypeId::of::<T>(), source, options));
        let found = SHARED.find(hash).and_then(|entry| entry.downcast::<Entry<T>>().ok());
        if let Some(entry) = found.filter(|entry| *entry.source == *source && entry.options == *options) {
            return Ok(entry);
        }
        let entry = make()?;
        SHARED.keep(hash, entry.clone(), source.len() + entry.value.memory_size(source.len()));
        Ok(entry)
    }
}

/// The server's cache. Nothing is prepared under its lock.
#[derive(Default)]
struct SharedCache {
    hasher: DefaultHashBuilder,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    /// Each with its size, under its hash. Of two with the same hash the later stays.
    entries: HashMap<u64, (AnyEntry, usize)>,
    bytes: usize,
}

static SHARED: LazyLock<Arc<SharedCache>> = LazyLock::new(|| {
    let cache = Arc::new(SharedCache::default());
    crate::shed_when_short(Arc::downgrade(&cache) as Weak<dyn Cache>);
    cache
});

impl SharedCache {
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn find(&self, hash: u64) -> Option<AnyEntry> {
        self.lock().entries.get(&hash).map(|(entry, _)| entry.clone())
    }

    /// Makes room by dropping half of the entries at random, so that a cycle of too many still finds some.
    fn keep(&self, hash: u64, entry: AnyEntry, size: usize) {
        if size > MOST_BYTES / 2 {
            return;
        }
        // It is declared first, so that its entries are freed after the lock is released.
        let mut evicted = Vec::new();
        let contents = &mut *self.lock();
        while contents.entries.len() >= MOST_ENTRIES || contents.bytes + size > MOST_BYTES {
            evicted.extend(contents.entries.extract_if(|_, _| fastrand::bool()));
            contents.bytes = contents.entries.values().map(|(_, size)| size).sum();
        }
        contents.bytes += size;
        contents.bytes -= contents.entries.insert(hash, (entry, size)).map_or(0, |(_, size)| size);
    }
}

impl Cache for SharedCache {
    fn shed(&self) {
        let _contents = std::mem::take(&mut *self.lock());
    }
}

/// What one place in a plan or a routine keeps from one call of its function to the next.
#[derive(Default)]
pub struct CallSite {
    last: RefCell<Option<AnyEntry>>,
    /// The constant argument that `last` is known to be made from in this batch, so that it is compared only once.
    verified: Cell<Option<usize>>,
    /// The composite types that this batch has met. They last no longer, since the catalog may change.
    shapes: RefCell<Vec<(Oid, Arc<[Field]>)>>,
}

impl CallSite {
    /// Forgets what held only for the last batch.
    #[inline]
    pub(super) fn begin_batch(&self) {
        self.verified.set(None);
        self.shapes.borrow_mut().clear();
    }

    /// The last value, if it has these options and, where one is given, this source.
    #[inline]
    fn lend<T: Prepare>(&self, source: Option<&[u8]>, options: &T::Options) -> Option<Ref<'_, T>> {
        let lent = Ref::filter_map(self.last.try_borrow().ok()?, |last| {
            let entry = last.as_ref()?.downcast_ref::<Entry<T>>()?;
            (entry.options == *options && source.is_none_or(|source| *entry.source == *source)).then_some(&entry.value)
        });
        lent.ok()
    }
}

/// A prepared value, for as long as a row needs it.
pub struct Prepared<'a, T: Prepare>(Holder<'a, T>);

/// A loan from the call site leaves alone the count of references, which other threads share.
enum Holder<'a, T: Prepare> {
    Lent(Ref<'a, T>),
    Owned(Arc<Entry<T>>),
}

impl<T: Prepare> Prepared<'_, T> {
    /// Prepares something that is not an argument, through the server's cache alone.
    pub fn of(source: &[u8], options: &T::Options) -> Result<Self> {
        Entry::obtain(source, options).map(|entry| Prepared(Holder::Owned(entry)))
    }
}

impl<T: Prepare> Deref for Prepared<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match &self.0 {
            Holder::Lent(value) => value,
            Holder::Owned(entry) => &entry.value,
        }
    }
}

impl<'a> Row<'a> {
    /// What `T` makes of an argument, which is a string of bytes and not NULL.
    #[inline]
    pub fn prepared<T: Prepare>(&self, index: usize, options: &T::Options) -> Result<Prepared<'a, T>> {
        let source = self.bytes(index);
        let Some(site) = self.call.site else { return Prepared::of(source, options) };
        let constant = self.columns[index].is_constant().then_some(index);
        let is_verified = constant.is_some() && site.verified.get() == constant;
        if let Some(value) = site.lend((!is_verified).then_some(source), options) {
            site.verified.set(constant);
            return Ok(Prepared(Holder::Lent(value)));
        }
        let entry = Entry::<T>::obtain(source, options)?;
        if let Ok(mut last) = site.last.try_borrow_mut() {
            *last = Some(entry.clone());
            site.verified.set(constant);
        }
        Ok(Prepared(Holder::Owned(entry)))
    }
}

impl Call<'_> {
    /// The fields of a composite type, for which the catalog is asked once in a batch.
    pub fn composite_fields(&self, ty: Oid) -> Result<Arc<[Field]>> {
        const MOST_SHAPES: usize = 16;
        let Some(site) = self.site else { return self.environment.composite_fields(ty) };
        if let Some((_, fields)) = site.shapes.borrow().iter().find(|(known, _)| *known == ty) {
            return Ok(fields.clone());
        }
        let fields = self.environment.composite_fields(ty)?;
        let mut shapes = site.shapes.borrow_mut();
        shapes.truncate(MOST_SHAPES - 1);
        shapes.push((ty, fields.clone()));
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;
    use crate::{Column, Layout, PlainEnvironment, Type};

    /// Its source, and a number that no other preparation has.
    struct Numbered {
        source: Vec<u8>,
        number: usize,
    }

    impl Prepare for Numbered {
        type Options = bool;
        const IS_SHARED: bool = false;

        fn prepare(source: &[u8], _: &bool) -> Result<Self> {
            static NEXT: AtomicUsize = AtomicUsize::new(0);
            Ok(Numbered { source: source.to_vec(), number: NEXT.fetch_add(1, Ordering::Relaxed) })
        }
    }

    #[test]
    fn a_call_site_prepares_again_only_when_the_argument_or_the_options_change() {
        let site = CallSite::default();
        let call = Call::new(&PlainEnvironment, &[Type::TEXT], Type::TEXT).at(&site);
        let number = |text: &str, option: bool| {
            site.begin_batch();
            let column = Column::constant(Layout::Bytes, &text.into());
            let prepared =
                Row { call: &call, columns: &[&column], row: 0 }.prepared::<Numbered>(0, &option).map(|it| {
                    assert_eq!(it.source, text.as_bytes());
                    it.number
                });
            prepared.unwrap()
        };
        assert_eq!(number("a", true), number("a", true));
        assert_ne!(number("a", true), number("b", true));
        assert_ne!(number("b", true), number("b", false));
    }

    #[test]
    fn the_servers_cache_is_bounded() {
        let cache = SharedCache::default();
        for hash in 0..4 * MOST_ENTRIES as u64 {
            cache.keep(hash, Arc::new(()), if hash % 100 == 0 { MOST_BYTES / 3 } else { 1 });
            let contents = cache.lock();
            assert!(contents.entries.len() <= MOST_ENTRIES && contents.bytes <= MOST_BYTES);
        }
    }
}

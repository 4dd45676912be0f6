//! ANALYZE: statistics from a sample of a table's rows.

use cottle_catalog::{ColumnStatistics, Relation, Statistics, StorageResult, Table};
use cottle_storage::{Heap, HeapScan, Records, Tid};
use cottle_types::{ByteVector, Column, KeyOrder, Result, Type, encode_key};

use super::{open_heap, record_format};
use crate::Context;
use crate::rows::{KeyTable, write_value};

/// The most common values, and the most histogram buckets, that a column keeps.
const TARGET: usize = 100;

/// About this many rows estimate a histogram of that size well, however large the table is.
const SAMPLE_ROWS: usize = 300 * TARGET;

const SAMPLE_PAGES: u32 = 8192;

/// About this many of the sampled pages are kept whole, to see how values cluster within a page.
const WHOLE_PAGES: u32 = 64;
/// A wider value is taken to be unique, and is never kept.
const WIDEST: usize = 1024;

struct Sample {
    /// Some rows, in stored order.
    records: Records,
    /// All the rows of a few pages, unless `records` is the whole table.
    whole_pages: Records,
    /// The number of rows in the table.
    rows: f64,
}

/// One column of those rows that hold it inline, with the page of each.
struct Values {
    column: Column,
    pages: Vec<u32>,
}

struct Population {
    rows: f64,
    sampled: usize,
    /// The share of a page's values that differ from the others on it, if the sample is not the whole table.
    variety: Option<f64>,
}

fn variety(values: &Values) -> Option<f64> {
    let present = (0..values.pages.len()).filter(|&row| !values.column.is_null(row));
    let (mut seen, mut bytes) = (KeyTable::default(), Vec::new());
    for row in present.clone() {
        values.pages[row].to_le_bytes()[..].clone_into(&mut bytes);
        write_value(&values.column, row, &mut bytes);
        seen.insert_bytes(&bytes);
    }
    (seen.len() > 0).then(|| seen.len() as f64 / present.count() as f64)
}

pub fn analyze(relation: &Relation, context: &Context<'_>) -> Result<Statistics> {
    let (table, heap) = (&relation.table, open_heap(&relation.table, context.transaction)?);
    let (Sample { records, whole_pages, rows }, format) = (sample(&heap, table, context)?, record_format(table));
    let decode = |fields: &[usize], records: &Records| -> Result<Values> {
        let has_wide_default = |&field: &usize| table.columns[field].missing.datum().bytes().len() > WIDEST;
        let may_be_far = heap.overflow_page_count() > 0 || fields.iter().any(has_wide_default);
        let is_inline = |(record, _): &(&[u8], &Tid)| {
            let is_far = |field: usize| format.size_elsewhere(field, record, |_| usize::MAX) > WIDEST;
            !may_be_far || !fields.iter().copied().any(is_far)
        };
        let inline = records.iter().zip(records.tids()).filter(is_inline);
        let column = |&field: &usize| {
            let (mut column, records) = (Column::of(table.columns[field].ty), inline.clone().map(|(record, _)| record));
            format.decode_field(field, records, &mut |_, _| Ok(()), &mut column).map(|()| column)
        };
        let column = combined(fields.iter().map(column).collect::<Result<_>>()?);
        Ok(Values { column, pages: inline.map(|(_, tid)| tid.page()).collect() })
    };
    let examine = |fields: &[usize], ty: Type| {
        context.environment.check_interrupt()?;
        if records.is_empty() || fields.iter().any(|&field| table.columns[field].dropped) {
            return Ok(ColumnStatistics::default());
        }
        let population = Population { rows, sampled: records.len(), variety: variety(&decode(fields, &whole_pages)?) };
        describe(ty, &decode(fields, &records)?, population, context)
    };
    let columns = table.columns.iter().enumerate().map(|(field, column)| examine(&[field], column.ty));
    let combinations = Statistics::column_sets(relation)
        .into_iter()
        .map(|set| examine(&set, Type::INT4).map(|found| (set, found.distinct)));
    Ok(Statistics {
        table: table.oid,
        rows,
        columns: columns.collect::<Result<_>>()?,
        combinations: combinations.collect::<Result<_>>()?,
    })
}

/// The only column, or else a number for each combination of values.
fn combined(mut columns: Vec<Column>) -> Column {
    if columns.len() == 1 {
        return columns.remove(0);
    }
    let (mut numbers, mut seen, mut bytes) = (Column::of(Type::INT4), KeyTable::default(), Vec::new());
    for row in 0..columns[0].len() {
        bytes.clear();
        columns.iter().for_each(|column| write_value(column, row, &mut bytes));
        numbers.push_int(seen.insert_bytes(&bytes).into());
    }
    numbers
}

/// The same table gives the same sample.
fn sample(heap: &Heap, table: &Table, context: &Context<'_>) -> Result<Sample> {
    let (mut random, pages) = (fastrand::Rng::with_seed(0), heap.page_count());
    let strata = pages.min(SAMPLE_PAGES);
    let expected = heap.row_count() as f64 * f64::from(strata) / f64::from(pages.max(1));
    let share = SAMPLE_ROWS as f64 / expected.max(1.0);
    let (mut scan, mut page_rows, mut sample, mut seen) =
        (HeapScan::default(), Records::default(), Records::default(), 0);
    let mut whole_pages = Records::default();
    for stratum in 0..u64::from(strata) {
        context.environment.check_interrupt()?;
        let boundary = |stratum: u64| (stratum * u64::from(pages) / u64::from(strata)) as u32;
        let page = random.u32(boundary(stratum)..boundary(stratum + 1));
        scan.set_pages(page..page + 1);
        page_rows.clear();
        heap.scan(context.snapshot, &mut scan, 1, &mut page_rows).sql_for(&table.name)?;
        seen += page_rows.len();
        if (share < 1.0 || strata < pages) && stratum % u64::from(strata.div_ceil(WHOLE_PAGES)) == 0 {
            page_rows.iter().zip(page_rows.tids()).for_each(|(record, &tid)| whole_pages.push(tid, record));
        }
        for (record, &tid) in page_rows.iter().zip(page_rows.tids()).filter(|_| random.f64() < share) {
            sample.push(tid, record);
        }
    }
    Ok(Sample {
        records: sample,
        whole_pages,
        rows: if strata == pages { seen as f64 } else { heap.row_count() as f64 },
    })
}

fn describe(ty: Type, values: &Values, population: Population, context: &Context<'_>) -> Result<ColumnStatistics> {
    let (Values { column: values, pages }, Population { rows, sampled, variety }) = (values, population);
    let present: Vec<usize> = (0..values.len()).filter(|&row| !values.is_null(row)).collect();
    let not_null = sampled - (values.len() - present.len());
    let width = |row: usize| match ty.kind.stored_width() {
        0 => values.datum(row).bytes().len().max(4) + 2,
        width => width,
    };
    let total_width = present.iter().map(|&row| width(row)).sum::<usize>() + (not_null - present.len()) * WIDEST;
    let mut statistics = ColumnStatistics {
        null_fraction: 1.0 - not_null as f64 / sampled as f64,
        average_width: (total_width / not_null.max(1)) as u32,
        ..ColumnStatistics::default()
    };
    let (narrow, mut keys): (Vec<usize>, _) =
        (present.into_iter().filter(|&row| width(row) <= WIDEST).collect(), ByteVector::default());
    for &row in &narrow {
        // A record's fields may turn out to have no order.
        if !ty.is_orderable()
            || encode_key(ty, values, row, KeyOrder::ASCENDING, context.environment, keys.buffer()).is_err()
        {
            return Ok(statistics);
        }
        keys.finish();
    }
    let mut sorted: Vec<usize> = (0..narrow.len()).collect();
    sorted.sort_by_key(|&index| keys.get(index));
    let groups: Vec<&[usize]> = sorted.chunk_by(|&a, &b| keys.get(a) == keys.get(b)).collect();
    let wide = not_null - narrow.len();
    // Neighbours are sampled together, so a value counts once for each page that it was seen on.
    let sightings = |group: &&[usize]| match variety {
        Some(_) => group.chunk_by(|&a, &b| pages[narrow[a]] == pages[narrow[b]]).count(),
        None => group.len(),
    };
    let singles = groups.iter().map(sightings).filter(|count| *count == 1).count() + wide;
    let (seen, all) = (groups.iter().map(sightings).sum::<usize>() + wide, rows * (1.0 - statistics.null_fraction));
    let distinct = estimate_distinct(groups.len() + wide, singles, seen, all * variety.unwrap_or(1.0));
    statistics.distinct = if distinct > 0.1 * rows { -(distinct / rows).min(1.0) } else { distinct };
    statistics.correlation = correlation(&sorted);
    let mut common = common_groups(&groups, distinct, not_null);
    common.retain(|&group| sightings(&groups[group]) > 2 || variety.is_none() || singles == 0);
    let value = |index: usize| values.value(narrow[index]);
    statistics.common =
        common.iter().map(|&group| (value(groups[group][0]), groups[group].len() as f64 / sampled as f64)).collect();
    let others: Vec<usize> =
        (0..groups.len()).filter(|group| !common.contains(group)).flat_map(|group| groups[group]).copied().collect();
    if let buckets @ 1.. = (groups.len() - common.len()).saturating_sub(1).min(TARGET) {
        statistics.histogram = (0..=buckets).map(|bound| value(others[bound * (others.len() - 1) / buckets])).collect();
    }
    Ok(statistics)
}

/// Haas and Stokes's estimate for `population` values, from `sampled` of which `singles` of the `seen` came once.
fn estimate_distinct(seen: usize, singles: usize, sampled: usize, population: f64) -> f64 {
    let (seen, singles, sampled) = (seen as f64, singles as f64, sampled as f64);
    if singles == 0.0 {
        return seen;
    }
    (sampled * seen / (sampled - singles + singles * sampled / population.max(sampled))).round()
}

/// The groups to list, most common first: all if the sample has shown every value, else those that stand out.
fn common_groups(groups: &[&[usize]], distinct: f64, sampled: usize) -> Vec<usize> {
    let average = sampled as f64 / distinct.max(1.0);
    let is_complete = groups.len() <= TARGET && groups.iter().all(|group| group.len() > 1);
    let stands_out =
        |count: usize| count > 1 && count as f64 > 1.25 * average + 3.0 * average.sqrt().min(average / 2.0).max(0.3);
    let mut common: Vec<usize> =
        (0..groups.len()).filter(|&group| is_complete || stands_out(groups[group].len())).collect();
    common.sort_by_key(|&group| std::cmp::Reverse(groups[group].len()));
    common.truncate(TARGET);
    common
}

/// The correlation between sorted and stored positions, which are both the numbers from zero.
fn correlation(sorted: &[usize]) -> f64 {
    let count = sorted.len() as f64;
    let squares: f64 = sorted.iter().enumerate().map(|(rank, &position)| (rank as f64 - position as f64).powi(2)).sum();
    if count < 2.0 { 0.0 } else { 1.0 - 6.0 * squares / (count * (count * count - 1.0)) }
}

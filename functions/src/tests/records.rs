use cottle_types::{Column, RecordFormat, Result, Type, Value};
use fastrand::Rng;

use super::samples::Ladder;
use super::{for_each_seed, pick};

const LIMIT: usize = 1000;

/// The values that are stored out of line. A pointer is a position here.
#[derive(Default)]
struct Overflow(Vec<Vec<u8>>);

impl Overflow {
    fn store(&mut self, bytes: &[u8]) -> Result<Vec<u8>> {
        self.0.push(bytes.to_vec());
        Ok(vec![self.0.len() as u8 - 1])
    }

    fn fetch(&self, pointer: &[u8], out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(&self.0[usize::from(pointer[0])]);
        Ok(())
    }
}

fn value(ladder: &Ladder, random: &mut Rng) -> Value {
    match ladder.ty {
        Type::TEXT | Type::BYTEA | Type::NUMERIC if random.bool() => {
            super::parse(ladder.ty, &"7".repeat(random.usize(1..3000)))
        }
        _ => ladder.sample(random).1,
    }
}

#[test]
fn a_record_reads_as_the_row_that_was_written_widened_and_updated() {
    let ladders = Ladder::all();
    for_each_seed(|random| {
        let columns: Vec<&Ladder> = (0..random.usize(1..20)).map(|_| pick(random, &ladders)).collect();
        let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
        let mut row: Vec<Value> = columns.iter().map(|column| value(column, random)).collect();
        let (mut overflow, mut record, written) = (Overflow::default(), Vec::new(), random.usize(..=types.len()));
        let narrow = RecordFormat::new(&types[..written]);
        narrow.encode_values(&row[..written], LIMIT, &mut |bytes| overflow.store(bytes), &mut record).unwrap();
        let mut format = RecordFormat::new(&types);
        (written..types.len()).for_each(|field| format.set_default(field, row[field].clone()));
        for _ in 0..4 {
            assert!(record.len() <= LIMIT);
            let fetch = &mut |pointer: &[u8], out: &mut Vec<u8>| overflow.fetch(pointer, out);
            assert_eq!(format.decode_values(&record, fetch).unwrap(), row);
            let field = random.usize(..types.len());
            let mut column = Column::of(types[field]);
            format.decode_field(field, [&record[..]; 2], fetch, &mut column).unwrap();
            assert_eq!([&column.value(0), &column.value(1)], [&row[field]; 2]);
            row[field] = value(columns[field], random);
            let (changed, old) = (Column::constant(types[field].layout(), &row[field]), std::mem::take(&mut record));
            format
                .rewrite(&old, &[(field, &changed)], 0, LIMIT, &mut |bytes| overflow.store(bytes), &mut record)
                .unwrap();
        }
    });
}

#[test]
fn rows_encoded_together_are_the_records_that_they_are_alone() {
    let ladders = Ladder::all();
    let mut together = cottle_types::EncodedRows::default();
    for_each_seed(|random| {
        let chosen: Vec<&Ladder> = (0..random.usize(1..20)).map(|_| pick(random, &ladders)).collect();
        let format = RecordFormat::new(&chosen.iter().map(|ladder| ladder.ty).collect::<Vec<_>>());
        let column = |ladder: &&Ladder| {
            let mut column = Column::of(ladder.ty);
            (0..12).for_each(|_| column.push_value(&ladder.sample(random).1));
            if random.u8(..4) == 0 { Column::constant(column.layout(), &column.value(0)) } else { column }
        };
        let (columns, limit) = (chosen.iter().map(column).collect::<Vec<_>>(), RecordFormat::MAX_SIZE);
        assert!(!format.encode_all(&columns, 2..11, 3, &mut together));
        assert!(format.encode_all(&columns, 2..11, limit, &mut together));
        assert_eq!(together.ranges().len(), 9);
        for (row, range) in (2..).zip(together.ranges()) {
            let mut alone = Vec::new();
            format.encode(&columns, row, limit, &mut |_| unreachable!(), &mut alone).unwrap();
            assert_eq!(together.bytes[range], alone);
        }
    });
}

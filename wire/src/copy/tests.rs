use cottle_types::{Batch, PlainEnvironment, Result, Type, Value};

use super::*;
use crate::Encoding;

/// Hands out the data in pieces of one size.
struct Pieces<'a>(std::slice::Chunks<'a, u8>);

impl CopySource for Pieces<'_> {
    fn read(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        Ok(self.0.next().map(|piece| buffer.extend_from_slice(piece)).is_some())
    }
}

/// Options written as `name=value name=value`, for a table `(id int, note text)`.
fn options(written: &str, direction: Direction) -> Result<CopyOptions> {
    let option = |word: &str| match word.split_once('=') {
        None => (word.to_owned(), OptionValue::Absent),
        Some((name, "*")) => (name.to_owned(), OptionValue::AllColumns),
        Some((name, value)) => (name.to_owned(), OptionValue::Text(value.to_owned())),
    };
    let column = |(name, data_type): (&str, Type)| CopyColumn { name: name.to_owned(), data_type, modifier: -1 };
    let columns = [("id", Type::INT4), ("note", Type::TEXT)].map(column).into();
    CopyOptions::new(&written.split_whitespace().map(option).collect::<Vec<_>>(), columns, direction, Encoding::Utf8)
}

/// The notes in `data`. The outcome must not depend on how the data is cut up.
fn read(written: &str, data: &[u8]) -> Result<Vec<Value>> {
    let in_pieces = |size: usize| {
        let mut reader = CopyReader::new("t", options(written, Direction::From)?, size % 2);
        let (mut source, mut batch, mut notes) = (Pieces(data.chunks(size)), Batch::default(), Vec::new());
        while reader.read_batch(&mut source, &PlainEnvironment, &mut batch)? {
            notes.extend((0..batch.rows).map(|row| batch.columns[1].value(row)));
        }
        assert_eq!(source.0.next(), None);
        Ok(notes)
    };
    let whole = in_pieces(usize::MAX);
    (1..5).for_each(|size| assert_eq!(in_pieces(size), whole, "in pieces of {size}"));
    whole
}

fn write(written: &str, notes: &[Value]) -> Vec<u8> {
    let options = options(written, Direction::To).unwrap();
    let (writer, mut batch, mut out) = (CopyWriter::new(&options), Batch::new(&[Type::INT4, Type::TEXT]), Vec::new());
    writer.header(&mut out).unwrap();
    for (row, note) in notes.iter().enumerate() {
        batch.push_row(&[Value::Int(row as i64), note.clone()]);
        writer.row(&batch, row, &PlainEnvironment, &mut out).unwrap();
    }
    out.extend(writer.trailer());
    out
}

fn texts(notes: &[&str]) -> Result<Vec<Value>> {
    Ok(notes.iter().map(|&note| Value::from(note)).collect())
}

#[test]
fn every_format_reads_what_it_writes() {
    let mut notes = texts(&["", "\\N", "a,b;c\td", "\"q\" 'r'", "x\r\ny\n", "\\.", "\\", "é€\x08\x0b"]).unwrap();
    notes.push(Value::Null);
    for written in [
        "",
        "delimiter=, null=nil header",
        "format=csv",
        "format=csv header delimiter=; quote=' escape=\\",
        "format=csv encoding=win1252",
        "format=binary",
    ] {
        assert_eq!(read(written, &write(written, &notes)).as_ref(), Ok(&notes), "{written}");
    }
}

#[test]
fn output_is_spelt_as_postgresql_spells_it() {
    let notes = ["a\tb\\".into(), "".into(), Value::Null, "say \"x\"".into()];
    assert_eq!(write("", &notes), b"0\ta\\tb\\\\\n1\t\n2\t\\N\n3\tsay \"x\"\n");
    assert_eq!(write("format=csv header", &notes), b"id,note\n0,a\tb\\\n1,\"\"\n2,\n3,\"say \"\"x\"\"\"\n");
    assert_eq!(write("format=csv force_quote=*", &notes[1..3]), b"\"0\",\"\"\n\"1\",\n");
}

#[test]
fn text_escapes() {
    assert_eq!(read("", b"1\t\\101\\x42\\xg\\q\\\t\\\nz\n2\t\\303\\251\n\\.\nignored"), texts(&["ABxgq\t\nz", "é"]));
}

#[test]
fn files_as_people_save_them_load_like_clean_ones() {
    for data in ["\u{feff}1,a\n2,b\n", "1,a\r\n2,b\r\n", "1,a\r2,b\r", "1,a\n2,b", "1,a\r\n2,b\n\r\n\n"] {
        assert_eq!(read("format=csv", data.as_bytes()), texts(&["a", "b"]), "{data:?}");
    }
    assert_eq!(read("format=csv encoding=latin1", b"1,\xe9"), texts(&["é"]));
}

#[test]
fn csv_nulls_can_be_forced_either_way() {
    let data = b"1,\n2,\"\"\n";
    assert_eq!(read("format=csv", data), Ok(vec![Value::Null, "".into()]));
    assert_eq!(read("format=csv force_not_null=*", data), texts(&["", ""]));
    assert_eq!(read("format=csv force_null=*", data), Ok(vec![Value::Null; 2]));
}

#[test]
fn refused_values_can_be_skipped_up_to_a_limit() {
    let data = b"1\ta\nx\tb\n3\tc\n\td\n";
    assert_eq!(read("on_error=ignore", data), texts(&["a", "c"]));
    assert!(read("on_error=ignore reject_limit=1", data).is_err());
}

#[test]
fn bad_data_gets_its_line_and_likely_cause() {
    let cases: [(&str, &[u8], &str, &str, &str); 12] = [
        ("format=csv", b"1,a\n2;b\n", "22P04", "line 2", "DELIMITER ';'"),
        ("format=csv", b"id,note\n", "22P02", "line 1, column id", "HEADER"),
        ("format=csv", b"\xff\xfe1\0", "22021", "", "UTF-8"),
        ("format=csv", b"1,\"a\nb\"\n2,\xe9\n", "22021", "line 3", "ENCODING"),
        ("format=csv", b"1,a\n\n2,b\n", "22P04", "line 2", ""),
        ("format=csv", b"1,\"a\n", "22P04", "line", ""),
        ("format=csv header=match", b"id,name\n", "22P04", "line 1", ""),
        ("", b"1\ta\tb\n", "22P04", "line 1", ""),
        ("", b"1\ta\n2\tb\rc\n", "22P04", "line 2", "\\r"),
        ("", b"1\t\\0\n", "22021", "line 1", ""),
        ("", b"1\ta\\.\n", "22P04", "line 1", ""),
        ("format=binary", b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\x7f\xff\xff\xff", "22P04", "line 1", ""),
    ];
    for (written, data, state, place, cause) in cases {
        let error = read(written, data).unwrap_err();
        assert_eq!(error.state.as_str(), state, "{error}");
        assert!(error.context.as_ref().unwrap().contains(place), "{:?}", error.context);
        assert!(error.hint.clone().unwrap_or_default().contains(cause), "{:?}", error.hint);
    }
}

#[test]
fn options_that_do_not_fit_are_refused() {
    for (written, state) in [
        ("format=xml", "22023"),
        ("colour=red", "42601"),
        ("header header", "42601"),
        ("format=binary null=x", "42601"),
        ("quote=x", "0A000"),
        ("delimiter=ab", "0A000"),
        ("delimiter=n", "22023"),
        ("format=csv force_quote=*", "0A000"),
        ("reject_limit=3", "22023"),
    ] {
        assert_eq!(options(written, Direction::From).unwrap_err().state.as_str(), state, "{written}");
    }
}

#[test]
fn long_data_means_the_same_when_other_threads_convert_it() {
    let rows = |numbers: std::ops::Range<u32>| numbers.map(|n| format!("{n}\tnote\\t{n}\n")).collect::<String>();
    let with = |odd: &str| [rows(0..10_239), odd.into(), rows(10_239..14_000)].concat();
    let notes = read("", with("").as_bytes()).unwrap();
    assert!(notes.into_iter().eq((0..14_000).map(|n| Value::from(&*format!("note\t{n}")))));
    assert_eq!(read("", with("\\.\n").as_bytes()).unwrap().len(), 10_239);
    assert_eq!(read("on_error=ignore", with("x\ty\n").as_bytes()).unwrap().len(), 14_000);
    for odd in ["x\ty\n", "\n", "1\t2\t3\n", "1\ta\rb\n"] {
        let context = read("", with(odd).as_bytes()).unwrap_err().context.clone().unwrap();
        assert!(context.starts_with("COPY t, line 10240"), "{context}");
    }
}

//! Converts between the lines and columns of `sqlparser`'s spans and the byte offsets of errors and syntax.

use std::cell::Cell;
use std::ops::Range;

use sqlparser::tokenizer::{Location, Span};

/// A place that is known in both ways.
#[derive(Clone, Copy)]
struct Anchor {
    location: Location,
    offset: usize,
}

/// Gives out the spans of a text's tokens, and later finds their bytes again.
///
/// From one anchor to the next, columns and bytes advance together. So a line of ASCII needs one anchor.
pub(crate) struct SourceMap<'a> {
    text: &'a [u8],
    /// Ascending, and never empty.
    anchors: Vec<Anchor>,
    /// The first line break or byte outside ASCII after the last anchor, or the text's end.
    plain_until: usize,
    /// The anchor that was last looked up. The grammar mostly asks about the same place again, or the next.
    recent: Cell<usize>,
}

fn plain_length(bytes: &[u8]) -> usize {
    bytes.iter().position(|byte| *byte == b'\n' || !byte.is_ascii()).unwrap_or(bytes.len())
}

impl<'a> SourceMap<'a> {
    pub fn new(text: &'a str) -> Self {
        let anchors = vec![Anchor { location: Location { line: 1, column: 1 }, offset: 0 }];
        Self { text: text.as_bytes(), anchors, plain_until: plain_length(text.as_bytes()), recent: Cell::new(0) }
    }

    /// The span of these bytes, which come after all that were asked about before.
    #[inline]
    pub fn span(&mut self, bytes: Range<usize>) -> Span {
        Span { start: self.locate(bytes.start), end: self.locate(bytes.end) }
    }

    #[inline]
    fn locate(&mut self, offset: usize) -> Location {
        if offset > self.plain_until {
            self.add_anchor(offset);
        }
        let last = self.anchors[self.anchors.len() - 1];
        Location { column: last.location.column + (offset - last.offset) as u64, ..last.location }
    }

    fn add_anchor(&mut self, offset: usize) {
        let mut location = self.locate(self.plain_until);
        for &byte in &self.text[self.plain_until..offset] {
            match byte {
                b'\n' => location = Location { line: location.line + 1, column: 1 },
                // It continues a character.
                0x80..0xc0 => {}
                _ => location.column += 1,
            }
        }
        self.anchors.push(Anchor { location, offset });
        self.plain_until = offset + plain_length(&self.text[offset..]);
    }

    /// The byte offset of either end of a span that this map gave out.
    #[inline]
    pub fn offset(&self, location: Location) -> usize {
        let is_reached =
            |anchor: &Anchor| (anchor.location.line, anchor.location.column) <= (location.line, location.column);
        let covers = |at: &usize| {
            self.anchors.get(*at).is_some_and(is_reached) && !self.anchors.get(at + 1).is_some_and(is_reached)
        };
        let nearby = (self.recent.get()..self.recent.get() + 3).find(covers);
        self.recent.set(nearby.unwrap_or_else(|| self.anchors.partition_point(is_reached) - 1));
        let anchor = self.anchors[self.recent.get()];
        anchor.offset + (location.column - anchor.location.column) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Lexer;

    #[test]
    fn spans_count_lines_and_characters_and_lead_back_to_their_bytes() {
        let text = "é 'a\n😀' b -- ü\n\n  c";
        let mut map = SourceMap::new(text);
        let spans: Vec<Span> = Lexer::new(text).map(|lexeme| map.span(lexeme.range())).collect();
        let places = spans.iter().map(|span| [span.start.line, span.start.column, span.end.line, span.end.column]);
        assert!(places.eq([[1, 1, 1, 2], [1, 3, 2, 3], [2, 4, 2, 5], [4, 3, 4, 4]]));
        let found = spans.iter().map(|span| &text[map.offset(span.start)..map.offset(span.end)]);
        assert!(found.clone().eq(["é", "'a\n😀'", "b", "c"]));
        assert!(found.rev().eq(["c", "b", "'a\n😀'", "é"]));
    }
}

//! A client that sends exactly the bytes it is told to, and reports each reply in a few characters.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

pub struct Raw(pub TcpStream);

pub fn text(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

pub fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag], &(body.len() as u32 + 4).to_be_bytes()[..], body].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', &text(sql))
}

pub fn parse(name: &str, sql: &str, types: &[u32]) -> Vec<u8> {
    let oids: Vec<u8> = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
    message(b'P', &[text(name), text(sql), (types.len() as u16).to_be_bytes().into(), oids].concat())
}

/// Parameters and results are in text form.
pub fn bind(portal: &str, statement: &str, values: &[&[u8]]) -> Vec<u8> {
    let mut body = [text(portal), text(statement), vec![0, 0], (values.len() as u16).to_be_bytes().into()].concat();
    values.iter().for_each(|value| body.extend([&(value.len() as u32).to_be_bytes()[..], value].concat()));
    message(b'B', &[body, vec![0, 0]].concat())
}

pub fn describe(kind: u8, name: &str) -> Vec<u8> {
    message(b'D', &[vec![kind], text(name)].concat())
}

pub fn execute(portal: &str, rows: u32) -> Vec<u8> {
    message(b'E', &[text(portal), rows.to_be_bytes().into()].concat())
}

/// The arguments are in text form, and the result in the given one.
pub fn function_call(oid: u32, values: &[&[u8]], format: u8) -> Vec<u8> {
    let mut body = [&oid.to_be_bytes()[..], &[0, 0], &(values.len() as u16).to_be_bytes()].concat();
    values.iter().for_each(|value| body.extend([&(value.len() as u32).to_be_bytes()[..], value].concat()));
    message(b'F', &[body, vec![0, format]].concat())
}

pub fn sync() -> Vec<u8> {
    message(b'S', &[])
}

pub fn startup(version: u32, parameters: &[&str]) -> Vec<u8> {
    let body =
        [version.to_be_bytes().into(), parameters.iter().flat_map(|part| text(part)).collect(), vec![0]].concat();
    message(0, &body).split_off(1)
}

fn summary(tag: u8, body: &[u8]) -> String {
    let number = |bytes: &[u8]| u32::from_be_bytes(bytes[..4].try_into().unwrap());
    let mut strings = body.split(|byte| *byte == 0).map(|part| part.escape_ascii().to_string());
    let detail = match tag {
        b'E' | b'N' => strings.find_map(|field| field.strip_prefix('C').map(String::from)).unwrap(),
        b'C' | b'Z' | b'd' => strings.next().unwrap(),
        b'S' => strings.take(2).collect::<Vec<_>>().join("="),
        b'R' | b'v' => number(body).to_string(),
        b'K' => body.len().to_string(),
        b't' => body[2..].chunks(4).map(|oid| number(oid).to_string()).collect::<Vec<_>>().join(","),
        b'V' => body[4..].escape_ascii().to_string(),
        // Only the first column.
        b'D' if body.len() > 6 => body[6..6 + number(&body[2..]) as usize].escape_ascii().to_string(),
        _ => return char::from(tag).into(),
    };
    format!("{}({detail})", char::from(tag))
}

impl Raw {
    pub fn open(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    pub fn connect(port: u16) -> Self {
        let mut raw = Self::open(port);
        assert!(raw.exchange(&[startup(3 << 16, &["user", "postgres"])]).ends_with("Z(I)"));
        raw
    }

    pub fn receive(&mut self) -> Option<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        self.0.read_exact(&mut header).ok()?;
        let mut body = vec![0; u32::from_be_bytes(header[1..].try_into().unwrap()) as usize - 4];
        self.0.read_exact(&mut body).ok()?;
        Some((header[0], body))
    }

    /// The replies, up to one with any of these tags or the connection's end.
    pub fn until(&mut self, last: &[u8]) -> String {
        let mut replies = Vec::new();
        while let Some((tag, body)) = self.receive() {
            replies.push(summary(tag, &body));
            if last.contains(&tag) {
                return replies.join(" ");
            }
        }
        replies.push("closed".into());
        replies.join(" ")
    }

    /// Sends the messages at once, and gives the replies until the server waits for the client.
    pub fn exchange(&mut self, messages: &[Vec<u8>]) -> String {
        drop(self.0.write_all(&messages.concat()));
        self.until(b"ZG")
    }
}

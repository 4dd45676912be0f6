//! `cottle ready`, for health checks. It needs no password and leaves nothing in the server's log.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use clap::Args;

use super::configuration::Sources;
use super::{Outcome, say};

/// A request for GSSAPI encryption, which a server that is accepting connections answers with one byte.
const PROBE: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x30];

#[derive(Args)]
pub struct Ready {
    #[arg(long, default_value = "127.0.0.1")]
    host: String,
    #[command(flatten)]
    settings: Sources,
    /// How many seconds to wait for an answer
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=86400))]
    timeout: u64,
}

impl Ready {
    pub fn run(self) -> Outcome {
        let port: u16 = self.settings.apply(cottle::Config::new(""), drop)?.show("port")?.parse()?;
        self.probe(port).map_err(|error| format!("{}:{port} is not accepting connections: {error}", self.host))?;
        say(format!("{}:{port} is accepting connections", self.host));
        Ok(())
    }

    fn probe(&self, port: u16) -> io::Result<()> {
        let (timeout, mut outcome) = (Duration::from_secs(self.timeout), Err(io::ErrorKind::NotFound.into()));
        for address in (&*self.host, port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let (mut stream, mut answer) = (outcome?, [0]);
        stream.set_read_timeout(Some(timeout))?;
        stream.write_all(&PROBE)?;
        stream.read_exact(&mut answer)?;
        if answer == *b"N" { Ok(()) } else { Err(io::Error::other("something else answered")) }
    }
}

//! Reaches a server, and asks it for TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pgwire::messages::response::SslResponse;
use pgwire::messages::startup::SslRequest;

use super::error::{Error, Result};
use super::target::{SslMode, Target};
use super::{encoded, tls};

/// A read gives up after this long, so that its caller can look for an interrupt.
const READ_TIMEOUT: Option<Duration> = Some(Duration::from_millis(50));

/// A socket, with or without TLS.
pub(super) trait Stream: Read + Write + Send {}

impl<S: Read + Write + Send> Stream for S {}

fn reach(target: &Target) -> std::io::Result<TcpStream> {
    let address = (target.host.as_str(), target.port);
    let Some(limit) = target.connect_timeout else { return TcpStream::connect(address) };
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, limit));
    }
    outcome.and_then(|socket| socket.set_read_timeout(Some(limit)).map(|()| socket))
}

/// A stream on which the first message is still to be sent.
pub(super) fn dial(target: &Target) -> Result<Box<dyn Stream>> {
    let Target { host, port, .. } = target;
    let failed = |error| Error::connection(format!("could not connect to {host}, port {port}: {error}"));
    if host.starts_with('/') {
        let socket = UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).map_err(failed)?;
        socket.set_read_timeout(READ_TIMEOUT).map_err(failed)?;
        return Ok(Box::new(socket));
    }
    let mut socket = reach(target).map_err(failed)?;
    socket.set_nodelay(true).map_err(failed)?;
    let mut answer = [SslResponse::BYTE_REFUSE];
    if target.ssl_mode > SslMode::Disable {
        socket
            .write_all(&encoded(&SslRequest::new())?)
            .and_then(|()| socket.read_exact(&mut answer))
            .map_err(failed)?;
    }
    let handle = socket.try_clone().map_err(failed)?;
    let stream: Box<dyn Stream> = match answer {
        [SslResponse::BYTE_ACCEPT] => Box::new(tls::wrap(socket, target)?),
        _ if target.ssl_mode > SslMode::Prefer => return Err(Error::connection("the server does not offer TLS")),
        _ => Box::new(socket),
    };
    handle.set_read_timeout(READ_TIMEOUT).map_err(failed)?;
    Ok(stream)
}

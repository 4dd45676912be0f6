//! The sockets on which the server listens.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::task::{Context, Poll};

use cottle_wire::Socket;
use tokio::net::{TcpListener, TcpSocket, UnixListener};

use super::{StartError, failure};
use crate::settings::Fixed;

pub(crate) struct Listeners {
    tcp: Vec<TcpListener>,
    unix: Vec<(UnixListener, PathBuf)>,
    /// Also names the Unix sockets.
    pub port: u16,
    addresses: Vec<SocketAddr>,
    /// Where the next search for a connection begins, so that a busy socket does not starve the others.
    turn: usize,
}

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    if address.is_ipv6() {
        socket2::SockRef::from(&socket).set_only_v6(true)?;
    }
    socket.bind(address)?;
    socket.listen(4096)
}

fn resolve(host: &str) -> io::Result<Vec<IpAddr>> {
    Ok(match host {
        "*" => vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
        "localhost" => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        _ => (host, 0).to_socket_addrs()?.map(|address| address.ip()).collect(),
    })
}

impl Listeners {
    pub fn open(settings: &Fixed) -> Result<Self, StartError> {
        let mut all = Self { tcp: Vec::new(), unix: Vec::new(), port: settings.port, addresses: Vec::new(), turn: 0 };
        for host in &settings.listen_addresses {
            all.open_host(host).map_err(|error| match error.kind() {
                ErrorKind::AddrInUse => {
                    failure(format!("port {} is already in use; choose another with --port", all.port))
                }
                _ => failure(format!("cannot listen on {host}: {error}")),
            })?;
        }
        for directory in &settings.socket_directories {
            let path = directory.join(format!(".s.PGSQL.{}", all.port));
            let listener =
                open_unix(&path).map_err(|error| failure(format!("cannot listen on {}: {error}", path.display())))?;
            all.unix.push((listener, path));
        }
        if all.tcp.is_empty() && all.unix.is_empty() {
            return Err(failure("listen_addresses and unix_socket_directories are both empty"));
        }
        Ok(all)
    }

    /// A host's first address must work. Its others may be of a family that this machine lacks.
    fn open_host(&mut self, host: &str) -> io::Result<()> {
        for (number, ip) in resolve(host)?.into_iter().enumerate() {
            if self.addresses.iter().any(|known| known.ip() == ip) {
                continue;
            }
            match listen(SocketAddr::new(ip, self.port)) {
                Ok(listener) => {
                    self.port = listener.local_addr()?.port();
                    self.addresses.push(SocketAddr::new(ip, self.port));
                    self.tcp.push(listener);
                }
                Err(error) if number == 0 || error.kind() == ErrorKind::AddrInUse => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    }

    pub fn reach_beyond_this_machine(&self) -> bool {
        self.addresses.iter().any(|address| !address.ip().is_loopback())
    }

    /// As a URL has it, for a client on this machine.
    pub fn authority(&self) -> String {
        match (self.addresses.first(), self.unix.first().and_then(|(_, path)| path.parent())) {
            (Some(address), _) if address.ip().is_unspecified() => format!("localhost:{}", self.port),
            (Some(address), _) => address.to_string(),
            (None, directory) => {
                format!("{}:{}", escape(&directory.unwrap_or(Path::new("")).to_string_lossy()), self.port)
            }
        }
    }

    pub fn poll_accept(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Socket>> {
        let count = self.tcp.len() + self.unix.len();
        self.turn += 1;
        for number in (0..count).map(|step| (self.turn + step) % count) {
            let accepted = match self.tcp.get(number) {
                Some(listener) => listener.poll_accept(context).map_ok(|(stream, _)| stream.into()),
                None => self.unix[number - self.tcp.len()].0.poll_accept(context).map_ok(|(stream, _)| stream.into()),
            };
            if accepted.is_ready() {
                return accepted;
            }
        }
        Poll::Pending
    }
}

/// For a part of a URL.
pub(crate) fn escape(text: &str) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    text.bytes().map(|byte| if is_plain(byte) { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

/// A socket that nobody answers on was left by a server that was killed.
fn open_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o777))?;
    Ok(listener)
}

impl std::fmt::Display for Listeners {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let paths = self.unix.iter().map(|(_, path)| path.display().to_string());
        formatter
            .write_str(&self.addresses.iter().map(SocketAddr::to_string).chain(paths).collect::<Vec<_>>().join(", "))
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        self.unix.iter().for_each(|(_, path)| drop(std::fs::remove_file(path)));
    }
}

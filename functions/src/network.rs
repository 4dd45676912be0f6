//! `inet` and `cidr`. The stored form is the family (4 or 6), the length of the mask, and the address.

use std::net::{Ipv4Addr, Ipv6Addr};

use cottle_types::forms::Reader;
use cottle_types::{
    BinaryForm, Builder, CastContext, Column, Error, Kind, Order, Output, Result, Row, RowFunction, TypeOperations,
    bail,
};

/// A value of `inet` or `cidr`: an IPv4 or IPv6 address with the length of its mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network {
    /// The bits in an address: 32 or 128.
    width: u32,
    mask_length: u32,
    address: u128,
}

/// A number whose lowest `count` bits are set.
fn low_bits(count: u32) -> u128 {
    u128::MAX.unbounded_shr(128 - count)
}

/// Reads one to four decimal octets, and gives the address and how many there were.
fn parse_octets(text: &str) -> Option<(u128, u32)> {
    let (mut address, mut count) = (0, 0);
    for octet in text.split('.') {
        let value = octet.parse::<u8>().ok().filter(|_| count < 4 && !octet.starts_with('+'))?;
        count += 1;
        address |= u128::from(value) << (32 - 8 * count);
    }
    Some((address, count))
}

impl Network {
    /// Reads the stored form, which is trusted to be valid.
    pub fn from_bytes(bytes: &[u8]) -> Network {
        let address = bytes[2..].iter().fold(0, |address, &byte| address << 8 | u128::from(byte));
        Network { width: 8 * (bytes.len() as u32 - 2), mask_length: bytes[1].into(), address }
    }

    fn family(self) -> u8 {
        if self.width == 32 { 4 } else { 6 }
    }

    fn address_bytes(self) -> impl Iterator<Item = u8> {
        self.address.to_be_bytes().into_iter().skip(16 - self.width as usize / 8)
    }

    fn host_mask(self) -> u128 {
        low_bits(self.width - self.mask_length)
    }

    fn network(self) -> Network {
        Network { address: self.address & !self.host_mask(), ..self }
    }

    fn host(self, address: u128) -> Network {
        Network { address: address & low_bits(self.width), mask_length: self.width, ..self }
    }

    fn read(kind: Kind, text: &str) -> Option<Network> {
        let (address, mask) = text.split_once('/').map_or((text, None), |(address, mask)| (address, Some(mask)));
        let mask: Option<u32> =
            mask.map(|mask| mask.parse().ok().filter(|_| !mask.starts_with('+')).ok_or(())).transpose().ok()?;
        let network = if address.contains(':') {
            Network { width: 128, mask_length: mask.unwrap_or(128), address: address.parse::<Ipv6Addr>().ok()?.into() }
        } else {
            let (address, octets) = parse_octets(address)?;
            // A `cidr` without a mask takes that of its address class, widened to cover the octets given.
            let by_class = match address >> 24 {
                224 if octets == 1 => 4,
                240.. => 32,
                192..224 => 24.max(8 * octets),
                128..192 => 16.max(8 * octets),
                _ => 8 * octets,
            };
            let mask_length = mask.unwrap_or(if kind == Kind::Cidr { by_class } else { 32 });
            (kind == Kind::Cidr || mask_length / 8 <= octets).then_some(Network { width: 32, mask_length, address })?
        };
        (network.mask_length <= network.width).then_some(network)
    }

    /// Reads the text form. A `cidr` may have no bit set to the right of its mask.
    pub fn parse(kind: Kind, text: &str) -> Result<Network> {
        let name = if kind == Kind::Cidr { "cidr" } else { "inet" };
        let network = Network::read(kind, text).ok_or_else(|| Error::invalid_input(name, text))?;
        if kind == Kind::Cidr && network != network.network() {
            let error = cottle_types::error!(INVALID_TEXT_REPRESENTATION, "invalid cidr value: \"{text}\"");
            return Err(error.with_detail("Value has bits set to right of mask."));
        }
        Ok(network)
    }

    fn address_text(self) -> String {
        let low = Ipv4Addr::from(self.address as u32);
        match self.width {
            32 => {
                let mut text = String::with_capacity(16);
                low.octets().into_iter().for_each(|octet| text.extend([itoa::Buffer::new().format(octet), "."]));
                text.pop();
                text
            }
            _ if self.address >> 32 == 0 && self.address >> 16 != 0 => format!("::{low}"),
            _ => Ipv6Addr::from(self.address).to_string(),
        }
    }

    /// The text form. A mask that covers the whole address is left out, unless `always_mask`.
    pub fn text(self, always_mask: bool) -> String {
        match always_mask || self.mask_length != self.width {
            true => [&self.address_text(), "/", itoa::Buffer::new().format(self.mask_length)].concat(),
            false => self.address_text(),
        }
    }

    /// A `cidr` without the part of its address that the mask leaves out.
    fn abbreviated(self) -> String {
        let address = if self.width == 32 {
            let octets = self.address_bytes().take(self.mask_length.div_ceil(8).max(1) as usize);
            octets.map(|octet| octet.to_string()).collect::<Vec<_>>().join(".")
        } else {
            let (text, groups) = (self.address_text(), self.mask_length.div_ceil(16).max(2) as usize);
            let is_whole = text.ends_with("::") && text.matches(':').count() == groups + 1;
            text[..text.len() - if is_whole { 2 } else { 0 }].to_owned()
        };
        format!("{address}/{}", self.mask_length)
    }

    /// Reads and checks the binary form that a client sent.
    pub fn read_binary(kind: Kind, reader: &mut Reader<'_>) -> Result<Network> {
        let [family, mask_length, _, length] = reader.array()?;
        if matches!((family, length), (2, 4) | (3, 16)) && mask_length <= 8 * length {
            let network = Network::from_bytes(&[&[0, mask_length], reader.take(length.into())?].concat());
            if kind == Kind::Inet || network == network.network() {
                return Ok(network);
            }
        }
        bail!(INVALID_BINARY_REPRESENTATION, "invalid external network address")
    }

    /// Appends PostgreSQL's binary form.
    pub fn write_binary(self, kind: Kind, out: &mut Vec<u8>) {
        out.extend([self.family() / 2, self.mask_length as u8, (kind == Kind::Cidr).into(), (self.width / 8) as u8]);
        out.extend(self.address_bytes());
    }

    /// Orders by family, network, length of the mask, and then host.
    pub fn write_key(self, out: &mut Vec<u8>) {
        out.push(self.family());
        out.extend(self.network().address_bytes());
        out.push(self.mask_length as u8);
        out.extend(self.address_bytes());
    }

    fn contains(self, other: Network, strictly: bool) -> bool {
        self.width == other.width
            && self.mask_length + u32::from(strictly) <= other.mask_length
            && (self.address ^ other.address) & !self.host_mask() == 0
    }

    fn with_mask(self, length: i64) -> Result<Network> {
        match length {
            -1 => Ok(self.host(self.address)),
            0.. if length <= self.width.into() => Ok(Network { mask_length: length as u32, ..self }),
            _ => Err(Error::invalid_parameter(format!("invalid mask length: {length}"))),
        }
    }

    fn plus(self, offset: i128) -> Result<Network> {
        let address = self.address.checked_add_signed(offset).filter(|&address| address <= low_bits(self.width));
        Ok(Network { address: address.ok_or_else(|| Error::out_of_range("result is"))?, ..self })
    }
}

impl Output for Network {
    fn push_to(self, out: &mut Column) -> Result<()> {
        out.push_with(|bytes| {
            bytes.extend([self.family(), self.mask_length as u8].into_iter().chain(self.address_bytes()));
            Ok(())
        })
    }
}

fn net(a: &Row<'_>, index: usize) -> Network {
    Network::from_bytes(a.bytes(index))
}

fn same_family(a: &Row<'_>) -> Result<(Network, Network)> {
    if net(a, 0).width != net(a, 1).width {
        return Err(Error::invalid_parameter("cannot combine addresses from different families"));
    }
    Ok((net(a, 0), net(a, 1)))
}

fn bitwise(a: &Row<'_>, combine: fn(u128, u128) -> u128) -> Result<Network> {
    let (a, b) = same_family(a)?;
    Ok(Network { address: combine(a.address, b.address), mask_length: a.mask_length.max(b.mask_length), ..a })
}

/// The smallest network that holds both arguments.
fn merge(a: &Row<'_>) -> Result<Network> {
    let (a, b) = same_family(a)?;
    let common = (a.address ^ b.address).leading_zeros() - (128 - a.width);
    Ok(Network { mask_length: common.min(a.mask_length).min(b.mask_length), ..a }.network())
}

fn distance(a: &Row<'_>) -> Result<i64> {
    let (a, b) = same_family(a)?;
    let distance = a.address.checked_signed_diff(b.address).and_then(|distance| distance.try_into().ok());
    distance.ok_or_else(|| Error::out_of_range("result is"))
}

static OPERATIONS: TypeOperations = TypeOperations {
    read_text: |form, text, out| out.put(Network::parse(form.ty.kind, text)?),
    write_text: |form, value, out| {
        out.extend_from_slice(Network::from_bytes(value.bytes()).text(form.ty.kind == Kind::Cidr).as_bytes());
        Ok(())
    },
    binary: BinaryForm::Own {
        read: |form, reader, out| out.put(Network::read_binary(form.ty.kind, reader)?),
        write: |form, value, out| {
            Network::from_bytes(value.bytes()).write_binary(form.ty.kind, out);
            Ok(())
        },
    },
    order: Order::ByKey {
        write: |bytes, _, out| {
            Network::from_bytes(bytes).write_key(out);
            Ok(())
        },
        compare: None,
        merges_values: false,
    },
    ..TypeOperations::TEXT
};

pub(crate) fn declare(b: &mut Builder) {
    b.operations(&[Kind::Inet, Kind::Cidr], &OPERATIONS);
    b.relabel(cottle_types::Type::CIDR, cottle_types::Type::INET, CastContext::Implicit);
    b.cast(CastContext::Assignment).scalar("cidr(inet) cidr", |a, out| out.put(net(a, 0).network()));
    for signature in ["text(inet) text", "varchar(inet) varchar", "bpchar(inet) bpchar"] {
        b.cast(CastContext::Assignment).scalar(signature, |a, out| out.put(net(a, 0).text(true)));
    }
    let operators: [(&str, &str, RowFunction); 12] = [
        ("<<", "network_sub(inet, inet) bool", |a, out| out.put(net(a, 1).contains(net(a, 0), true))),
        ("<<=", "network_subeq(inet, inet) bool", |a, out| out.put(net(a, 1).contains(net(a, 0), false))),
        (">>", "network_sup(inet, inet) bool", |a, out| out.put(net(a, 0).contains(net(a, 1), true))),
        (">>=", "network_supeq(inet, inet) bool", |a, out| out.put(net(a, 0).contains(net(a, 1), false))),
        ("&&", "network_overlap(inet, inet) bool", |a, out| {
            out.put((0..2).any(|i| net(a, i).contains(net(a, 1 - i), false)))
        }),
        ("~", "inetnot(inet) inet", |a, out| out.put(Network { address: !net(a, 0).address, ..net(a, 0) })),
        ("&", "inetand(inet, inet) inet", |a, out| out.put(bitwise(a, |a, b| a & b)?)),
        ("|", "inetor(inet, inet) inet", |a, out| out.put(bitwise(a, |a, b| a | b)?)),
        ("+", "inetpl(inet, int8) inet", |a, out| out.put(net(a, 0).plus(a.int(1).into())?)),
        ("+", "int8pl_inet(int8, inet) inet", |a, out| out.put(net(a, 1).plus(a.int(0).into())?)),
        ("-", "inetmi_int8(inet, int8) inet", |a, out| out.put(net(a, 0).plus(-i128::from(a.int(1)))?)),
        ("-", "inetmi(inet, inet) int8", |a, out| out.put(distance(a)?)),
    ];
    for (symbol, signature, function) in operators {
        b.operator(symbol).scalar(signature, function);
    }
    b.scalar("abbrev(inet) text", |a, out| out.put(net(a, 0).text(false)));
    b.scalar("abbrev(cidr) text", |a, out| out.put(net(a, 0).abbreviated()));
    b.scalar("host(inet) text", |a, out| out.put(net(a, 0).address_text()));
    b.scalar("family(inet) int4", |a, out| out.put(i64::from(net(a, 0).family())));
    b.scalar("masklen(inet) int4", |a, out| out.put(i64::from(net(a, 0).mask_length)));
    b.scalar("network(inet) cidr", |a, out| out.put(net(a, 0).network()));
    b.scalar("netmask(inet) inet", |a, out| out.put(net(a, 0).host(!net(a, 0).host_mask())));
    b.scalar("hostmask(inet) inet", |a, out| out.put(net(a, 0).host(net(a, 0).host_mask())));
    b.scalar("broadcast(inet) inet", |a, out| {
        out.put(Network { address: net(a, 0).address | net(a, 0).host_mask(), ..net(a, 0) })
    });
    b.scalar("set_masklen(inet, int4) inet", |a, out| out.put(net(a, 0).with_mask(a.int(1))?));
    b.scalar("set_masklen(cidr, int4) cidr", |a, out| out.put(net(a, 0).with_mask(a.int(1))?.network()));
    b.scalar("inet_same_family(inet, inet) bool", |a, out| out.put(same_family(a).is_ok()));
    b.scalar("inet_merge(inet, inet) cidr", |a, out| out.put(merge(a)?));
}

//! Reads the table of symbols that Linux keeps in its own image, so that a bare `Image` has names.
//!
//! The kernel's `scripts/kallsyms.c` writes these arrays, each aligned to 8 bytes: the number of
//! symbols, their compressed names, an offset into those for every 256th, the 256 tokens, and the
//! tokens' offsets. The addresses follow, or come first before Linux 6.4.

use super::system_map::{KERNEL_LINK_ADDRESS, Listed};
use std::ops::Range;

/// A digit always stands for itself, which tells the tokens from other data.
const DIGITS: &[u8] = b"\x000\x001\x002\x003\x004\x005\x006\x007\x008\x009\x00";
const MAX_CANDIDATES: usize = 16;

const GROUP: usize = 256;
const MAX_SYMBOLS: usize = 1 << 20;
const MAX_NAME: usize = 512;
const MAX_TOKEN: usize = 64;

/// `None` unless the image has a table in a layout that we know.
pub fn read(image: &[u8]) -> Option<Vec<Listed>> {
    let mut places = memchr::memmem::find_iter(image, DIGITS).take(MAX_CANDIDATES);
    places.find_map(|digits| read_around(image, digits))
}

fn read_around(image: &[u8], digits: usize) -> Option<Vec<Listed>> {
    let (tokens, extent) = tokens(image, digits)?;
    let (count_at, names) = names(image, extent.start)?;
    let size = (4 * names.len()).next_multiple_of(8);
    let places = [Some(extent.end), count_at.checked_sub(size + 8)];
    let addresses = (places.into_iter().flatten()).find_map(|at| addresses(image, at, names.len()));
    let symbol = |(name, address): (&[u8], u64)| {
        let mut text = name.iter().flat_map(|&it| tokens[usize::from(it)]).copied();
        Some(Listed {
            address,
            kind: text.next()?,
            name: text.take(MAX_NAME).map(char::from).collect(),
        })
    };
    names.into_iter().zip(addresses?).map(symbol).collect()
}

fn word(image: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*image.get(at..)?.first_chunk()?) as usize)
}

/// The tokens, and where they and their offsets lie.
fn tokens(image: &[u8], digits: usize) -> Option<(Vec<&[u8]>, Range<usize>)> {
    let zero = digits + 1;
    let end = zero + memchr::memchr_iter(0, &image[zero..]).nth(255 - usize::from(b'0'))? + 1;
    let index = end.next_multiple_of(8);
    let offset = |token: usize| Some(word(image, index + 2 * token)? & 0xffff);
    let start = zero.checked_sub(offset(b'0'.into())?)?;
    let token = |number| {
        let rest = image.get(start + offset(number)?..end)?;
        Some(&rest[..memchr::memchr(0, rest).filter(|&length| length <= MAX_TOKEN)?])
    };
    let tokens = (0..256).map(token).collect::<Option<_>>()?;
    (offset(0)? == 0).then_some((tokens, start..index + 512))
}

/// Where the number of symbols lies, and their compressed names.
fn names(image: &[u8], tokens: usize) -> Option<(usize, Vec<&[u8]>)> {
    // The markers start at zero and grow by what a group of names takes. Linux 6.2 and 6.3 put
    // another array after them.
    let is_group = |from, to| (2 * GROUP..GROUP * 64).contains(&usize::wrapping_sub(to, from));
    let is_start = |&at: &usize| {
        let [zero, first, second] = [0, 4, 8].map(|it| word(image, at + it).unwrap_or(0));
        zero == 0 && is_group(zero, first) && is_group(first, second)
    };
    let earlier = |end: usize, count| (0..end / 8).rev().map(|it| 8 * it).take(count);
    let markers = earlier(tokens, MAX_SYMBOLS / 2).find(is_start)?;
    let marker = |group: usize| word(image, markers + 4 * group).unwrap_or(0);
    let groups = (1..MAX_SYMBOLS / GROUP).find(|&it| !is_group(marker(it - 1), marker(it)))?;
    let latest = markers.checked_sub(marker(groups - 1))?;
    let is_count = |&at: &usize| word(image, at).is_some_and(|it| it.div_ceil(GROUP) == groups);
    let counts = earlier(latest, GROUP * 8).filter(is_count);
    counts.take(MAX_CANDIDATES).find_map(|at| {
        let mut rest = image.get(at + 8..markers)?;
        let mut name = || {
            let length = match *rest.split_off_first()? {
                low @ ..0x80 => usize::from(low),
                low => usize::from(low & 0x7f) | usize::from(*rest.split_off_first()?) << 7,
            };
            rest.split_off(..length)
        };
        let names = (0..word(image, at)?)
            .map(|_| name())
            .collect::<Option<_>>()?;
        (rest.len() < 8).then_some((at, names))
    })
}

/// Offsets, and then their base, which a relocatable kernel leaves for its boot to fill in.
fn addresses(image: &[u8], at: usize, count: usize) -> Option<Vec<u64>> {
    let base = image.get(at + (4 * count).next_multiple_of(8)..)?;
    let base = match u64::from_le_bytes(*base.first_chunk()?) {
        0 => KERNEL_LINK_ADDRESS,
        base => base,
    };
    let address = |index| base.checked_add(word(image, at + 4 * index)? as u64);
    let addresses: Vec<u64> = (0..count).map(address).collect::<Option<_>>()?;
    (base >= KERNEL_LINK_ADDRESS && addresses.is_sorted()).then_some(addresses)
}

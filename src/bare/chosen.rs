//! Sets properties of `/chosen` in a flattened device tree, as a boot loader does.

use zerocopy::big_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes};

const MAGIC: u32 = 0xd00d_feed;
const VERSION: u32 = 17;

const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOP: u32 = 4;

/// An entry of the memory reservation block. One of zeros ends it.
const RESERVATION_SIZE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TreeError {
    #[error("not a flattened device tree; compile a .dts with dtc")]
    Foreign,
    #[error("the device tree is older than version {VERSION}; compile it again with dtc")]
    Old,
    #[error("the device tree is damaged or truncated")]
    Damaged,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    magic: U32,
    size: U32,
    structure: U32,
    strings: U32,
    reservations: U32,
    version: U32,
    compatible_version: U32,
    boot_cpu: U32,
    strings_size: U32,
    structure_size: U32,
}

/// The tree with these properties in `/chosen`, in place of any that had their names.
pub fn set(tree: &[u8], properties: &[(&str, Vec<u8>)]) -> Result<Vec<u8>, TreeError> {
    let (header, _) = Header::read_from_prefix(tree).map_err(|_| TreeError::Foreign)?;
    if header.magic != MAGIC {
        Err(TreeError::Foreign)
    } else if header.version < VERSION {
        Err(TreeError::Old)
    } else {
        rewrite(tree, header, properties).ok_or(TreeError::Damaged)
    }
}

fn rewrite(tree: &[u8], header: Header, properties: &[(&str, Vec<u8>)]) -> Option<Vec<u8>> {
    let from = |offset: U32| tree.get(offset.get() as usize..);
    let block = |offset: U32, size: U32| from(offset)?.get(..size.get() as usize);
    let reservations = from(header.reservations)?;
    let mut entries = reservations.chunks_exact(RESERVATION_SIZE);
    let count = entries.position(|entry| entry == [0; RESERVATION_SIZE])? + 1;
    let reservations = &reservations[..count * RESERVATION_SIZE];

    let (mut strings, mut added) = (block(header.strings, header.strings_size)?.to_vec(), vec![]);
    for (name, value) in properties {
        let fields = [PROPERTY, value.len() as u32, strings.len() as u32];
        added.extend(fields.map(U32::new).as_bytes().iter().chain(value));
        added.resize(added.len().next_multiple_of(4), 0);
        strings.extend(name.bytes().chain([0]));
    }
    let is_replaced = |offset: usize| {
        let name = text(strings.get(offset..)?)?;
        Some(properties.iter().any(|(new, _)| new.as_bytes() == name))
    };
    let structure = block(header.structure, header.structure_size)?;
    let structure = splice(structure, &added, is_replaced)?;

    let structure_at = size_of::<Header>() + reservations.len();
    let field = |value: usize| U32::new(value as u32);
    let header = Header {
        size: field(structure_at + structure.len() + strings.len()),
        structure: field(structure_at),
        strings: field(structure_at + structure.len()),
        reservations: field(size_of::<Header>()),
        strings_size: field(strings.len()),
        structure_size: field(structure.len()),
        ..header
    };
    Some([header.as_bytes(), reservations, &structure, &strings].concat())
}

/// The structure block with `added` at the start of `/chosen`, which is made if there is none.
fn splice(
    mut rest: &[u8],
    added: &[u8],
    is_replaced: impl Fn(usize) -> Option<bool>,
) -> Option<Vec<u8>> {
    let (mut spliced, mut path, mut has_chosen) = (Vec::new(), Vec::<&[u8]>::new(), false);
    let is_chosen = |path: &[&[u8]]| matches!(path, [_, b"chosen"]);
    loop {
        let word = |index: usize| Some(U32::read_from_prefix(rest.get(4 * index..)?).ok()?.0.get());
        let (kind, mut is_kept) = (word(0)?, true);
        let length = match kind {
            BEGIN_NODE => {
                path.push(text(&rest[4..])?);
                4 + path.last()?.len() + 1
            }
            PROPERTY => {
                is_kept = !(is_chosen(&path) && is_replaced(word(2)? as usize)?);
                12 + word(1)? as usize
            }
            END_NODE if path.len() == 1 => break,
            END_NODE => path.pop().map(|_| 4)?,
            NOP => 4,
            _ => return None,
        };
        let (token, later) = rest.split_at_checked(length.next_multiple_of(4))?;
        spliced.extend(if is_kept { token } else { &[] });
        if kind == BEGIN_NODE && is_chosen(&path) && !std::mem::replace(&mut has_chosen, true) {
            spliced.extend(added);
        }
        rest = later;
    }
    if !has_chosen {
        let (begin, end) = (BEGIN_NODE.to_be_bytes(), END_NODE.to_be_bytes());
        spliced.extend([&begin[..], b"chosen\0\0", added, &end].concat());
    }
    spliced.extend(rest);
    Some(spliced)
}

/// The bytes before the first zero.
fn text(bytes: &[u8]) -> Option<&[u8]> {
    Some(&bytes[..memchr::memchr(0, bytes)?])
}

#[cfg(test)]
mod tests {
    use super::*;
    use vm_fdt::FdtWriter;

    /// A tree with one node under the root, and `bootargs` in it.
    fn tree(node: &str, bootargs: &str) -> Vec<u8> {
        let mut tree = FdtWriter::new().unwrap();
        let (root, node) = (tree.begin_node("").unwrap(), tree.begin_node(node).unwrap());
        tree.property_string("bootargs", bootargs).unwrap();
        tree.end_node(node).unwrap();
        tree.end_node(root).unwrap();
        tree.finish().unwrap()
    }

    #[test]
    fn only_the_property_of_chosen_is_replaced() {
        let has = |tree: &[u8], text: &str| memchr::memmem::find(tree, text.as_bytes()).is_some();
        for (node, is_kept) in [("chosen", false), ("other", true)] {
            let new = set(&tree(node, "OLD"), &[("bootargs", b"NEW\0".into())]).unwrap();
            assert!(has(&new, "NEW") && has(&new, "chosen"));
            assert_eq!(has(&new, "OLD"), is_kept);
            assert_eq!(set(&new, &[]).unwrap(), new);
        }
    }

    #[test]
    fn every_truncation_is_refused() {
        let tree = tree("chosen", "x");
        assert!((0..tree.len()).all(|length| set(&tree[..length], &[]).is_err()));
    }
}

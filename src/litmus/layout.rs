//! Where a test's locations and code lie in the guest's address space.

use std::collections::BTreeMap;

use super::syntax::{Mistake, Position, Type};

/// Below 2^31, so that a pointer survives `sw` and `lw` as it does in herd, and far from the
/// numbers that tests compute, so that a value in this range can be printed as a name.
pub const DATA_BASE: u64 = 0x6b40_0000;
const CODE_BASE: u64 = 0x6c00_0000;

/// The distance between locations, and so the size of the largest array.
const LOCATION_STRIDE: usize = 4096;
/// The distance between threads' code, and so the most that one may have.
pub const CODE_STRIDE: u64 = 256 << 10;
/// The most bytes in all locations together. Each takes at least eight.
const MAX_DATA: usize = 16 << 10;

/// A named piece of shared memory.
#[derive(Debug)]
pub struct Location {
    pub name: String,
    pub address: u64,
    pub declared: Option<Type>,
    /// The number of elements, for an array.
    pub length: Option<usize>,
    /// Its bytes in a run's memory: whole doublewords, since herd lets `ld` read an `int`.
    bytes: std::ops::Range<usize>,
}

impl Location {
    pub fn element_type(&self) -> Type {
        self.declared.unwrap_or(Type::INT)
    }

    pub fn element(&self, index: usize, at: Position) -> Result<u64, Mistake> {
        if index >= self.length.unwrap_or(1) {
            let message = format!("{} has no element {index}", self.name);
            return Err(Mistake::new(at, message));
        }
        Ok(self.address + index as u64 * u64::from(self.element_type().size))
    }
}

/// The names of a test's addresses.
#[derive(Debug, Default)]
pub struct Layout {
    locations: Vec<Location>,
    by_name: BTreeMap<String, usize>,
    /// Each thread's labels.
    pub labels: Vec<BTreeMap<String, u64>>,
}

impl Layout {
    pub fn code_address(thread: usize) -> u64 {
        CODE_BASE + thread as u64 * CODE_STRIDE
    }

    /// Adds a location, unless there is one of that name.
    pub fn add(
        &mut self,
        name: &str,
        declared: Option<Type>,
        length: Option<usize>,
        at: Position,
    ) -> Result<(), Mistake> {
        if self.find(name).is_some() {
            return Ok(());
        }
        let element_size = usize::from(declared.unwrap_or(Type::INT).size);
        let size = length.unwrap_or(1).saturating_mul(element_size);
        if !(1..=LOCATION_STRIDE).contains(&size) {
            let message = format!("an array must hold 1 to {LOCATION_STRIDE} bytes");
            return Err(Mistake::new(at, message));
        }
        let bytes = self.size()..self.size() + size.next_multiple_of(8);
        if bytes.end > MAX_DATA {
            let message = format!("the locations take more than the limit of {MAX_DATA} bytes");
            return Err(Mistake::new(at, message));
        }
        self.by_name.insert(name.into(), self.locations.len());
        self.locations.push(Location {
            name: name.into(),
            address: DATA_BASE + (self.locations.len() * LOCATION_STRIDE) as u64,
            declared,
            length,
            bytes,
        });
        Ok(())
    }

    pub fn find(&self, name: &str) -> Option<&Location> {
        Some(&self.locations[*self.by_name.get(name)?])
    }

    /// Each location's name, address and bytes in a run's memory.
    pub fn locations(&self) -> impl Iterator<Item = (&str, u64, std::ops::Range<usize>)> {
        (self.locations.iter()).map(|it| (it.name.as_str(), it.address, it.bytes.clone()))
    }

    /// The address of each doubleword of a run's memory.
    pub fn words(&self) -> impl Iterator<Item = u64> {
        (self.locations())
            .flat_map(|(_, address, bytes)| (address..address + bytes.len() as u64).step_by(8))
    }

    /// The bytes that a run's memory needs.
    pub fn size(&self) -> usize {
        self.locations.last().map_or(0, |last| last.bytes.end)
    }

    fn locate(&self, address: u64) -> Option<(&Location, usize)> {
        let distance = usize::try_from(address.checked_sub(DATA_BASE)?).ok()?;
        let location = self.locations.get(distance / LOCATION_STRIDE)?;
        Some((location, distance % LOCATION_STRIDE))
    }

    /// Where these bytes are in a run's memory, if one location holds them all.
    pub fn offset(&self, address: u64, size: u8) -> Option<usize> {
        let (location, inside) = self.locate(address)?;
        let offset = location.bytes.start + inside;
        (offset + usize::from(size) <= location.bytes.end).then_some(offset)
    }

    /// `x`, `x+4` or `label:"P0:Retry"`, as herd prints an address.
    pub fn describe(&self, address: u64) -> Option<String> {
        match self.locate(address) {
            Some((location, 0)) => Some(location.name.clone()),
            Some((location, inside)) => Some(format!("{}+{inside}", location.name)),
            None => {
                let thread = usize::try_from(address.checked_sub(CODE_BASE)? / CODE_STRIDE).ok()?;
                let mut labels = self.labels.get(thread)?.iter();
                let (name, _) = labels.find(|(_, label)| **label == address)?;
                Some(format!("label:\"P{thread}:{name}\""))
            }
        }
    }
}

//! Finds the variable at an address, or the pointer variable in a register.

use gimli::{AttributeValue, Expression, Operation, UnitOffset, UnitRef};

use super::debug_info::DebugInfo;
use super::types::Entry;
use super::{Reader, Variable};
use crate::isa::Reg;

/// A variable with a fixed address.
pub(super) struct Static {
    address: u64,
    unit: usize,
    entry: UnitOffset,
}

impl DebugInfo {
    pub fn static_variable(&self, address: u64) -> Option<Variable> {
        let statics = self.statics.get_or_init(|| self.find_statics());
        let found = statics[..statics.partition_point(|s| s.address <= address)].last()?;
        let variable = Entry::at(self, self.all_units().nth(found.unit)?, found.entry)?;
        let (ty, offset) = (variable.inner_type()?, address - found.address);
        (offset < ty.size()?).then_some(ty.part(variable.name()?, offset))
    }

    pub fn pointee(&self, pc: u64, base: Reg, offset: u64) -> Option<Variable> {
        let unit = self.unit_at(pc)?;
        let function = self.raw_frames(pc).last()?.dw_die_offset?;
        let mut entries = unit.entries_at_offset(function).ok()?;
        entries.next_dfs().ok()??;
        let mut found: Option<Variable> = None;
        // The extent of the enclosing scopes is kept by depth.
        let mut outside_below = isize::MAX;
        while let Some(raw) = entries.next_dfs().ok()?.filter(|raw| raw.depth() > 0) {
            if raw.depth() > outside_below {
                continue;
            }
            outside_below = isize::MAX;
            if raw.has_children() && !covers(unit.die_ranges(raw).ok()?, pc) {
                outside_below = raw.depth();
            } else if let Some(location) = raw.attr_value(gimli::DW_AT_location)
                && register_at(unit, location, pc) == Some(base.index())
                && let Some(part) = through_pointer(&Entry::at(self, unit, raw.offset())?, offset)
            {
                // The outermost name is the user's. Any alias may know the type better.
                let found = found.get_or_insert_with(|| part.clone());
                found.atomic |= part.atomic;
                found.volatile |= part.volatile;
            }
        }
        found
    }

    fn find_statics(&self) -> Vec<Static> {
        let mut statics = Vec::new();
        for (index, unit) in self.all_units().enumerate() {
            let mut entries = unit.entries();
            while let Ok(Some(entry)) = entries.next_dfs() {
                if entry.tag() == gimli::DW_TAG_variable
                    && let Some(location) = entry.attr_value(gimli::DW_AT_location)
                    && let Some(address) = fixed_address(unit, &location)
                {
                    statics.push(Static {
                        address,
                        unit: index,
                        entry: entry.offset(),
                    });
                }
            }
        }
        statics.sort_by_key(|variable| variable.address);
        statics
    }
}

fn through_pointer(variable: &Entry<'_>, offset: u64) -> Option<Variable> {
    let pointer = variable.inner_type()?.unqualified()?;
    let tag = pointer.raw.tag();
    if !matches!(
        tag,
        gimli::DW_TAG_pointer_type | gimli::DW_TAG_reference_type
    ) {
        return None;
    }
    let (name, target) = (variable.name()?, pointer.inner_type()?);
    let size = target.size()?;
    let mut part = target.part(String::new(), offset.checked_rem(size)?);
    part.name = match (offset / size, part.name.strip_prefix('.')) {
        (0, _) if tag == gimli::DW_TAG_reference_type => format!("{name}{}", part.name),
        (0, Some(member)) => format!("{name}->{member}"),
        (0, None) if part.name.is_empty() => format!("*{name}"),
        (index, _) => format!("{name}[{index}]{}", part.name),
    };
    Some(part)
}

fn covers(mut ranges: gimli::RangeIter<Reader>, pc: u64) -> bool {
    std::iter::from_fn(|| ranges.next().ok()?).any(|range| (range.begin..range.end).contains(&pc))
}

fn fixed_address(unit: UnitRef<'_, Reader>, location: &AttributeValue<Reader>) -> Option<u64> {
    let mut operations = location.exprloc_value()?.operations(unit.encoding());
    let address = match operations.next().ok()?? {
        Operation::Address { address } => address,
        Operation::AddressIndex { index } => unit.address(index).ok()?,
        _ => return None,
    };
    // LLVM merges small variables and describes each as an offset into the whole.
    let address = match operations.next().ok()? {
        None => address,
        Some(Operation::PlusConstant { value }) => address.checked_add(value)?,
        Some(_) => return None,
    };
    Some(address).filter(|&address| address != 0)
}

fn register_at(
    unit: UnitRef<'_, Reader>,
    location: AttributeValue<Reader>,
    pc: u64,
) -> Option<usize> {
    let expression: Expression<Reader> = location.exprloc_value().or_else(|| {
        let mut list = unit.attr_locations(location).ok()??;
        let mut list = std::iter::from_fn(|| list.next().ok()?);
        Some(
            list.find(|entry| (entry.range.begin..entry.range.end).contains(&pc))?
                .data,
        )
    })?;
    match expression.operations(unit.encoding()).next().ok()?? {
        Operation::Register { register } => Some(register.0.into()),
        _ => None,
    }
}

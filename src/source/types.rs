//! Follows DWARF types from a variable down to the member or element at an offset.

use gimli::{AttributeValue, DebuggingInformationEntry, DwAt, DwTag, UnitOffset, UnitRef};

use super::Reader;
use super::debug_info::{DebugInfo, string};
use super::names::without_generics;

/// Damaged types may refer to themselves, so every walk has a length limit.
const MAX_STEPS: usize = 64;

/// A piece of data as the source names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Variable {
    /// Such as `ring[3].addr`.
    pub name: String,
    /// Its type is `_Atomic`, `std::atomic` or one of Rust's or Go's atomics.
    pub atomic: bool,
    pub volatile: bool,
    /// Its type is known, not just a symbol that covers it.
    pub is_typed: bool,
}

impl Variable {
    pub(super) fn untyped(name: String) -> Self {
        Self {
            name,
            atomic: false,
            volatile: false,
            is_typed: false,
        }
    }
}

/// A debugging information entry that can follow its references.
#[derive(Clone)]
pub(super) struct Entry<'a> {
    debug_info: &'a DebugInfo,
    pub unit: UnitRef<'a, Reader>,
    pub raw: DebuggingInformationEntry<Reader>,
}

impl<'a> Entry<'a> {
    pub fn at(
        debug_info: &'a DebugInfo,
        unit: UnitRef<'a, Reader>,
        offset: UnitOffset,
    ) -> Option<Self> {
        Some(Self {
            debug_info,
            unit,
            raw: unit.entry(offset).ok()?,
        })
    }

    pub fn name(&self) -> Option<String> {
        let owner = self.declaration_with(gimli::DW_AT_name)?;
        string(owner.unit, owner.raw.attr_value(gimli::DW_AT_name)?)
    }

    /// The type of a variable or member, or the one that a type is made from.
    pub fn inner_type(&self) -> Option<Self> {
        self.declaration_with(gimli::DW_AT_type)?
            .follow(gimli::DW_AT_type)
    }

    /// The type under any aliases and qualifiers.
    pub fn unqualified(&self) -> Option<Self> {
        let chain = std::iter::successors(Some(self.clone()), Self::inner_type);
        chain.take(MAX_STEPS).find(|ty| !is_alias(ty.raw.tag()))
    }

    pub fn children(&self) -> impl Iterator<Item = Self> + use<'a> {
        let (debug_info, unit) = (self.debug_info, self.unit);
        let mut cursor = unit.unit.entries_at_offset(self.raw.offset()).ok();
        let mut first = true;
        let has_children = self.raw.has_children();
        std::iter::from_fn(move || {
            let cursor = cursor.as_mut().filter(|_| has_children)?;
            let raw = if std::mem::take(&mut first) {
                cursor.next_entry().ok()?;
                cursor.next_entry().ok()?;
                cursor.current()
            } else {
                cursor.next_sibling().ok()?
            };
            Some(Self {
                debug_info,
                unit,
                raw: raw?.clone(),
            })
        })
    }

    /// The size of a value of this type.
    pub fn size(&self) -> Option<u64> {
        let mut ty = self.unqualified()?;
        let mut count = 1;
        for _ in 0..MAX_STEPS {
            if let Some(size) = ty.number(gimli::DW_AT_byte_size) {
                return size.checked_mul(count);
            } else if ty.raw.tag() != gimli::DW_TAG_array_type {
                return count.checked_mul(8);
            }
            for length in ty.dimensions() {
                count = length?.checked_mul(count)?;
            }
            ty = ty.inner_type()?.unqualified()?;
        }
        None
    }

    /// Names the part at `offset` of a value of this type that is called `name`.
    pub fn part(&self, name: String, mut offset: u64) -> Variable {
        let mut part = Variable {
            is_typed: true,
            ..Variable::untyped(name)
        };
        let mut ty = self.clone();
        for _ in 0..MAX_STEPS {
            let inner = match ty.raw.tag() {
                gimli::DW_TAG_array_type => ty.element(&mut part.name, &mut offset),
                tag if is_alias(tag) => {
                    part.atomic |= tag == gimli::DW_TAG_atomic_type;
                    part.volatile |= tag == gimli::DW_TAG_volatile_type;
                    ty.inner_type()
                }
                _ if ty.is_library_atomic() => {
                    part.atomic = true;
                    None
                }
                _ => ty.member(&mut part.name, &mut offset),
            };
            let Some(inner) = inner else { break };
            ty = inner;
        }
        part
    }

    fn element(&self, name: &mut String, offset: &mut u64) -> Option<Self> {
        let element = self.inner_type()?;
        let size = element.size()?;
        let lengths: Vec<_> = self.dimensions().collect();
        for inner in 1..=lengths.len() {
            let mut lengths = lengths[inner..].iter();
            let stride = lengths.try_fold(size, |size, &length| size.checked_mul(length?))?;
            *name += &format!("[{}]", offset.checked_div(stride)?);
            *offset %= stride;
        }
        Some(element)
    }

    fn member(&self, name: &mut String, offset: &mut u64) -> Option<Self> {
        let (member, ty, inside) = self.children().find_map(|member| {
            let is_field = matches!(
                member.raw.tag(),
                gimli::DW_TAG_member | gimli::DW_TAG_inheritance
            );
            let start = match self.raw.tag() {
                gimli::DW_TAG_union_type => 0,
                _ => member.number(gimli::DW_AT_data_member_location)?,
            };
            let inside = offset.checked_sub(start).filter(|_| is_field)?;
            let ty = member.inner_type()?;
            let is_empty_base =
                member.raw.tag() == gimli::DW_TAG_inheritance && ty.size() == Some(1);
            // A flexible array has no size.
            let holds = !is_empty_base && ty.size().is_none_or(|size| inside < size);
            holds.then_some((member, ty, inside))
        })?;
        if let Some(field) = member.name().filter(|field| !self.hides(field)) {
            // Rust's tuples have fields `__0` and so on.
            let index = field
                .strip_prefix("__")
                .filter(|it| it.parse::<u32>().is_ok());
            *name += &format!(".{}", index.unwrap_or(&field));
        }
        *offset = inside;
        Some(ty)
    }

    /// Whether a field is a library wrapper's, which its users never write.
    fn hides(&self, field: &str) -> bool {
        const WRAPPERS: [&str; 5] = [
            "UnsafeCell<",
            "Cell<",
            "MaybeUninit<",
            "ManuallyDrop<",
            "array<",
        ];
        let owner = self.name().unwrap_or_default();
        field.starts_with("_M_") || WRAPPERS.iter().any(|wrapper| owner.starts_with(wrapper))
    }

    fn is_library_atomic(&self) -> bool {
        const RUST_SUFFIXES: [&str; 15] = [
            "", "Bool", "Ptr", "Usize", "Isize", "U8", "I8", "U16", "I16", "U32", "I32", "U64",
            "I64", "U128", "I128",
        ];
        let name = without_generics(&self.name().unwrap_or_default());
        matches!(
            &*name,
            "atomic" | "atomic_flag" | "__atomic_base" | "__atomic_flag_base"
        ) || name.starts_with("sync/atomic.")
            || name
                .strip_prefix("Atomic")
                .is_some_and(|rest| RUST_SUFFIXES.contains(&rest))
    }

    fn dimensions(&self) -> impl Iterator<Item = Option<u64>> + use<'a> {
        self.children().take(MAX_STEPS).map(|range| {
            let after_last = || range.number(gimli::DW_AT_upper_bound)?.checked_add(1);
            range.number(gimli::DW_AT_count).or_else(after_last)
        })
    }

    fn number(&self, attribute: DwAt) -> Option<u64> {
        self.raw.attr(attribute)?.udata_value()
    }

    /// This entry, or the one that it completes, if that has the attribute.
    fn declaration_with(&self, attribute: DwAt) -> Option<Self> {
        let declaration = |entry: &Self| {
            let origin = entry.follow(gimli::DW_AT_abstract_origin);
            origin.or_else(|| entry.follow(gimli::DW_AT_specification))
        };
        let mut chain = std::iter::successors(Some(self.clone()), declaration).take(4);
        chain.find(|entry| entry.raw.has_attr(attribute))
    }

    fn follow(&self, attribute: DwAt) -> Option<Self> {
        match self.raw.attr_value(attribute)? {
            AttributeValue::UnitRef(offset) => Self::at(self.debug_info, self.unit, offset),
            AttributeValue::DebugInfoRef(offset) => {
                let unit = self.debug_info.unit_holding(offset.0)?;
                Self::at(self.debug_info, unit, offset.to_unit_offset(&unit.header)?)
            }
            _ => None,
        }
    }
}

fn is_alias(tag: DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_typedef
            | gimli::DW_TAG_const_type
            | gimli::DW_TAG_volatile_type
            | gimli::DW_TAG_restrict_type
            | gimli::DW_TAG_atomic_type
    )
}

//! What a run can break, and how that is told.

use std::fmt;

/// A reason why one access of a hart must precede another. Those of preserved program order
/// have the manual's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    OverlappingStore = 1,
    OverlappingLoads = 2,
    AtomicForwarding = 3,
    Fence = 4,
    Acquire = 5,
    Release = 6,
    Rcsc = 7,
    Paired = 8,
    AddressDependency = 9,
    DataDependency = 10,
    ControlDependency = 11,
    DependentForwarding = 12,
    EarlierAddress = 13,
    SameDevice,
    KernelFence,
    ProgramOrder,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match self {
            Self::OverlappingStore => "a store follows the earlier accesses that it overlaps",
            Self::OverlappingLoads => "loads that get a byte from different stores stay in order",
            Self::AtomicForwarding => "a load follows the AMO or SC that it reads",
            Self::Fence => "a fence orders them",
            Self::Acquire => "the earlier access is an acquire",
            Self::Release => "the later access is a release",
            Self::Rcsc => "both accesses are RCsc",
            Self::Paired => "an SC follows its LR",
            Self::AddressDependency => "address dependency",
            Self::DataDependency => "data dependency",
            Self::ControlDependency => "a store has a control dependency",
            Self::DependentForwarding => "a load reads a store that has a dependency",
            Self::EarlierAddress => "a store follows an access that has an address dependency",
            Self::SameDevice => {
                return f.write_str("I/O ordering (accesses to one device stay in order)");
            }
            Self::KernelFence => return f.write_str("the order of a kernel fence"),
            Self::ProgramOrder => return f.write_str("sequential consistency"),
        };
        write!(f, "preserved program order rule {} ({reason})", *self as u8)
    }
}

/// A broken rule or axiom, and a line for each access that has a part in it.
pub struct Violation {
    broken: String,
    parts: Vec<(&'static str, String)>,
}

impl Violation {
    #[cold]
    pub fn of(broken: impl fmt::Display) -> Self {
        Self {
            broken: broken.to_string(),
            parts: Vec::new(),
        }
    }

    pub fn with(mut self, role: &'static str, access: impl fmt::Display) -> Self {
        self.parts.push((role, access.to_string()));
        self
    }
}

impl From<Violation> for String {
    fn from(violation: Violation) -> Self {
        let parts = violation.parts.iter();
        let parts = parts.map(|(role, access)| format!("\n  {role}: {access}"));
        format!(
            "the run violates {}{}",
            violation.broken,
            parts.collect::<String>()
        )
    }
}

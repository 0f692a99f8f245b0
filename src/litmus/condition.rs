//! Propositions about a final state, and what a test claims about them.

use std::fmt;

/// What the test claims about its proposition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantifier {
    Exists,
    NotExists,
    Forall,
}

impl Quantifier {
    /// Whether the claim is true, given how many outcomes do and do not satisfy the proposition.
    pub fn holds(self, satisfying: u64, others: u64) -> bool {
        match self {
            Self::Exists => satisfying > 0,
            Self::NotExists => satisfying == 0,
            Self::Forall => others == 0,
        }
    }

    /// Whether an outcome is one that the test looks for: an example, or a counterexample.
    pub fn is_witness(self, satisfies: bool) -> bool {
        satisfies != (self == Self::Forall)
    }

    /// The word after the test's name in a log.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Exists => "Allowed",
            Self::NotExists => "Forbidden",
            Self::Forall => "Required",
        }
    }

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Exists => "exists",
            Self::NotExists => "~exists",
            Self::Forall => "forall",
        }
    }
}

/// A Boolean formula. An empty `And` is true and an empty `Or` is false.
#[derive(Debug)]
pub enum Proposition<Atom> {
    Atom(Atom),
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
    Implies(Box<[Self; 2]>),
}

impl<Atom> Proposition<Atom> {
    pub fn evaluate(&self, is_true: &impl Fn(&Atom) -> bool) -> bool {
        match self {
            Self::Atom(atom) => is_true(atom),
            Self::Not(inner) => !inner.evaluate(is_true),
            Self::And(parts) => parts.iter().all(|part| part.evaluate(is_true)),
            Self::Or(parts) => parts.iter().any(|part| part.evaluate(is_true)),
            Self::Implies(parts) => !parts[0].evaluate(is_true) || parts[1].evaluate(is_true),
        }
    }

    pub fn atoms(&self) -> Vec<&Atom> {
        match self {
            Self::Atom(atom) => vec![atom],
            Self::Not(inner) => inner.atoms(),
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::atoms).collect(),
            Self::Implies(parts) => parts.iter().flat_map(Self::atoms).collect(),
        }
    }

    pub fn try_map<New, Error>(
        &self,
        map: &impl Fn(&Atom) -> Result<New, Error>,
    ) -> Result<Proposition<New>, Error> {
        let all = |parts: &[Self]| -> Result<Vec<_>, Error> {
            parts.iter().map(|part| part.try_map(map)).collect()
        };
        Ok(match self {
            Self::Atom(atom) => Proposition::Atom(map(atom)?),
            Self::Not(inner) => Proposition::Not(Box::new(inner.try_map(map)?)),
            Self::And(parts) => Proposition::And(all(parts)?),
            Self::Or(parts) => Proposition::Or(all(parts)?),
            Self::Implies(parts) => {
                Proposition::Implies(Box::new([parts[0].try_map(map)?, parts[1].try_map(map)?]))
            }
        })
    }

    /// The operands and operator of an infix formula, and how tightly herd's grammar binds it.
    fn infix(&self) -> Option<(&[Self], &'static str, u8)> {
        match self {
            Self::Or(parts) if !parts.is_empty() => Some((parts, " \\/ ", 0)),
            Self::And(parts) if !parts.is_empty() => Some((parts, " /\\ ", 1)),
            Self::Implies(parts) => Some((&parts[..], " => ", 2)),
            _ => None,
        }
    }
}

impl<Atom: fmt::Display> fmt::Display for Proposition<Atom> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some((parts, operator, strength)) = self.infix() else {
            return match self {
                Self::Atom(atom) => atom.fmt(f),
                Self::Not(inner) => write!(f, "not ({inner})"),
                Self::Or(_) => f.write_str("false"),
                _ => f.write_str("true"),
            };
        };
        for (index, part) in parts.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { operator })?;
            // An implication always gets brackets: few readers expect it to bind tightest.
            match (part, part.infix()) {
                (Self::Implies(_), _) => write!(f, "({part})")?,
                (_, Some((.., inner))) if inner < strength => write!(f, "({part})")?,
                _ => part.fmt(f)?,
            }
        }
        Ok(())
    }
}

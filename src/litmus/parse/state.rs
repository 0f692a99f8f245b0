//! The grammar of the initial state and the final condition.

use super::table::{parse_register, thread_number};
use super::tokens::Tokens;
use crate::litmus::condition::{Proposition, Quantifier};
use crate::litmus::syntax::{
    Comparison, Declaration, Mistake, Operand, Place, Position, Thread, Type, Value,
};

/// The deepest that brackets, `not` and `=>` may nest in a condition.
const MAX_NESTING: usize = 256;

type Parsed<T> = Result<T, Mistake>;
type Formula = Proposition<Comparison>;

pub struct StateParser<'a> {
    tokens: Tokens<'a>,
    threads: &'a [Thread],
    nesting: usize,
}

impl<'a> StateParser<'a> {
    pub fn new(text: &'a str, start: Position, threads: &'a [Thread]) -> Self {
        Self {
            tokens: Tokens::new(text, start),
            threads,
            nesting: 0,
        }
    }

    /// `int x = 1; 0:a0 = x; ...`
    pub fn initial_state(&mut self) -> Parsed<Vec<Declaration>> {
        let mut declarations = Vec::new();
        while !self.tokens.is("") {
            if !self.tokens.eat(";") {
                self.declaration(&mut declarations)?;
                if !self.tokens.is("") {
                    self.tokens.expect(";")?;
                }
            }
        }
        Ok(declarations)
    }

    fn declaration(&mut self, declarations: &mut Vec<Declaration>) -> Parsed<()> {
        let at = self.tokens.at();
        self.tokens.eat("_Atomic");
        let next = self.tokens.after();
        let is_array = next.is("[") && next.after().is_number();
        let has_type = self.tokens.is_name()
            && !is_array
            && (next.is_name() || next.is_number() || ["*", "%", "["].contains(&next.peek()));
        let declared = self.declared_type(has_type)?;
        let mut length = None;
        let places = if self.tokens.eat("%") {
            self.shared_symbolic_register()?
        } else {
            vec![match self.place()? {
                Place::Element { name, index } if declared.is_some() => {
                    length = Some(index);
                    Place::Location { name }
                }
                place => place,
            }]
        };
        let value = self.tokens.eat("=").then(|| self.initial_value());
        let value = value.transpose()?;
        if places.len() > 1 && matches!(value, Some(Value::Array(_))) {
            return Err(Mistake::new(at, "a register cannot hold an array"));
        }
        declarations.extend(places.into_iter().map(|place| Declaration {
            at,
            place,
            declared,
            length,
            value: value.clone(),
        }));
        Ok(())
    }

    /// A type's name if `is_named`, then any stars.
    fn declared_type(&mut self, is_named: bool) -> Parsed<Option<Type>> {
        let mut declared = None;
        if is_named {
            declared = Type::named(self.tokens.peek());
            if declared.is_none() && !self.tokens.after().is("*") {
                let what = "an integer type of at most 64 bits, such as `int` or `uint64_t`";
                return Err(self.tokens.expected(what));
            }
            self.tokens.take();
        }
        while self.tokens.eat("*") {
            declared = Some(Type::POINTER);
        }
        Ok(declared)
    }

    /// `%name` without a thread stands for that register in every thread that uses it.
    fn shared_symbolic_register(&mut self) -> Parsed<Vec<Place>> {
        let name = self.tokens.name("a register's name")?;
        let users = self.threads.iter().enumerate();
        Ok(users
            .filter_map(|(number, thread)| {
                Some(Place::register(number, *thread.symbolic.get(name)?))
            })
            .collect())
    }

    fn initial_value(&mut self) -> Parsed<Value> {
        if !self.tokens.eat("ATOMIC_INIT") {
            return self.value();
        }
        self.tokens.expect("(")?;
        let value = self.value()?;
        self.tokens.expect(")")?;
        Ok(value)
    }

    fn value(&mut self) -> Parsed<Value> {
        if !self.tokens.eat("{") {
            return self.scalar();
        }
        let mut elements = vec![self.scalar()?];
        while self.tokens.eat(",") {
            elements.push(self.scalar()?);
        }
        self.tokens.expect("}")?;
        Ok(Value::Array(elements))
    }

    /// `-1`, `x`, `&x[1]`, `P0:Label` or `label:"P0:Label"`.
    fn scalar(&mut self) -> Parsed<Value> {
        if self.tokens.after().is(":") {
            let is_quoted = self.tokens.eat("label");
            if is_quoted {
                self.tokens.expect(":")?;
                self.tokens.expect("\"")?;
            }
            let thread = self.thread()?;
            let name = self.tokens.name("a label")?.into();
            if is_quoted {
                self.tokens.expect("\"")?;
            }
            return Ok(Value::Label { thread, name });
        } else if self.tokens.is_number() {
            return self.tokens.number().map(Value::Number);
        }
        self.tokens.eat("&");
        let name = self.tokens.name("a number or a location")?.into();
        let index = self.index()?.unwrap_or(0);
        Ok(Value::Address { name, index })
    }

    fn index(&mut self) -> Parsed<Option<usize>> {
        if !self.tokens.eat("[") {
            return Ok(None);
        }
        let index = self.tokens.number()?;
        self.tokens.expect("]")?;
        Ok(Some(index.try_into().unwrap_or(usize::MAX)))
    }

    /// `0:` or `P0:`.
    fn thread(&mut self) -> Parsed<usize> {
        let word = self.tokens.peek();
        let thread = thread_number(word).or(word.parse().ok());
        let thread = thread.ok_or_else(|| self.tokens.expected("a thread's number"))?;
        if thread >= self.threads.len() {
            let message = format!("the program has no thread P{thread}");
            return Err(Mistake::new(self.tokens.at(), message));
        }
        self.tokens.take();
        self.tokens.expect(":")?;
        Ok(thread)
    }

    /// `0:a0`, `0:%name`, `x`, `[x]` or `x[1]`.
    fn place(&mut self) -> Parsed<Place> {
        if self.tokens.after().is(":") {
            let thread = self.thread()?;
            let register = if self.tokens.eat("%") {
                let register = self.threads[thread].symbolic.get(self.tokens.peek());
                register.copied()
            } else {
                parse_register(self.tokens.peek())
            };
            let missing = || self.tokens.expected(&format!("a register of P{thread}"));
            let place = Place::register(thread, register.ok_or_else(missing)?);
            self.tokens.take();
            return Ok(place);
        }
        let is_bracketed = self.tokens.eat("[");
        let what = "a location, or a register such as `0:x5`";
        let name = self.tokens.name(what)?.into();
        let place = match self.index()? {
            Some(index) => Place::Element { name, index },
            None => Place::Location { name },
        };
        if is_bracketed {
            self.tokens.expect("]")?;
        }
        Ok(place)
    }

    /// `locations [x; 0:a0 uint64_t; p*]`, if it is there.
    pub fn locations(&mut self) -> Parsed<Vec<Declaration>> {
        let mut locations = Vec::new();
        if self.tokens.eat("locations") {
            self.tokens.expect("[")?;
            while !self.tokens.eat("]") {
                locations.push(Declaration {
                    at: self.tokens.at(),
                    place: self.place()?,
                    declared: self.declared_type(self.tokens.is_name())?,
                    length: None,
                    value: None,
                });
                if !self.tokens.is("]") {
                    self.tokens.expect(";")?;
                }
            }
            self.tokens.eat(";");
        }
        Ok(locations)
    }

    pub fn filter(&mut self) -> Parsed<Option<Formula>> {
        let filter = self.tokens.eat("filter").then(|| self.disjunction());
        filter.transpose()
    }

    /// The rest of the test. With no condition, it claims nothing.
    pub fn final_condition(&mut self) -> Parsed<(Quantifier, Formula)> {
        let condition = if self.tokens.is("") {
            (Quantifier::Forall, Proposition::And(Vec::new()))
        } else if self.tokens.eat("observed") {
            (Quantifier::Exists, self.observed()?)
        } else if self.tokens.eat("final") || self.tokens.is("(") {
            (Quantifier::Exists, self.disjunction()?)
        } else {
            (self.quantifier()?, self.disjunction()?)
        };
        self.tokens.eat(";");
        // `with tso: ~exists;` records what other models say, and changes nothing.
        if self.tokens.eat("with") {
            while self.tokens.is_name() {
                self.tokens.take();
                self.tokens.expect(":")?;
                self.quantifier()?;
                self.tokens.eat(";");
            }
        }
        if !self.tokens.is("") {
            return Err(self.tokens.expected("`/\\`, `\\/` or the end of the test"));
        }
        Ok(condition)
    }

    fn quantifier(&mut self) -> Parsed<Quantifier> {
        if self.tokens.eat("exists") {
            Ok(Quantifier::Exists)
        } else if self.tokens.eat("forall") {
            Ok(Quantifier::Forall)
        } else if self.eat_not() {
            self.tokens.expect("exists")?;
            Ok(Quantifier::NotExists)
        } else {
            Err(self.tokens.expected("`exists`, `~exists` or `forall`"))
        }
    }

    /// `observed x=1; y=0; and x=0; y=1;` lists whole states.
    fn observed(&mut self) -> Parsed<Formula> {
        self.chain("and", Proposition::Or, |parser| {
            let mut state = Vec::new();
            while !parser.tokens.is("") && !parser.tokens.is("and") {
                state.push(parser.comparison()?);
                parser.tokens.expect(";")?;
            }
            Ok(Proposition::And(state))
        })
    }

    fn disjunction(&mut self) -> Parsed<Formula> {
        self.chain("\\/", Proposition::Or, |parser| {
            parser.chain("/\\", Proposition::And, Self::implication)
        })
    }

    /// Chains stay flat, so that their length costs no stack.
    fn chain(
        &mut self,
        operator: &str,
        join: fn(Vec<Formula>) -> Formula,
        operand: fn(&mut Self) -> Parsed<Formula>,
    ) -> Parsed<Formula> {
        let first = operand(self)?;
        if !self.tokens.is(operator) {
            return Ok(first);
        }
        let mut parts = vec![first];
        while self.tokens.eat(operator) {
            parts.push(operand(self)?);
        }
        Ok(join(parts))
    }

    /// In herd's grammar `=>` binds tighter than `/\`.
    fn implication(&mut self) -> Parsed<Formula> {
        let premise = self.primary()?;
        if !self.tokens.eat("=>") {
            return Ok(premise);
        }
        let conclusion = self.nested(Self::implication)?;
        Ok(Proposition::Implies(Box::new([premise, conclusion])))
    }

    fn primary(&mut self) -> Parsed<Formula> {
        if self.eat_not() {
            Ok(Proposition::Not(Box::new(self.nested(Self::primary)?)))
        } else if self.tokens.eat("(") {
            let inner = self.nested(Self::disjunction)?;
            self.tokens.expect(")")?;
            Ok(inner)
        } else if self.tokens.eat("true") {
            Ok(Proposition::And(Vec::new()))
        } else if self.tokens.eat("false") {
            Ok(Proposition::Or(Vec::new()))
        } else {
            self.comparison()
        }
    }

    fn eat_not(&mut self) -> bool {
        self.tokens.eat("~") || self.tokens.eat("not")
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Parsed<Formula>) -> Parsed<Formula> {
        if self.nesting == MAX_NESTING {
            let message = format!("the condition nests deeper than the limit of {MAX_NESTING}");
            return Err(Mistake::new(self.tokens.at(), message));
        }
        self.nesting += 1;
        let inner = parse(self);
        self.nesting -= 1;
        inner
    }

    fn comparison(&mut self) -> Parsed<Formula> {
        let at = self.tokens.at();
        let place = self.place()?;
        let is_negated = self.tokens.eat("!=") || self.tokens.eat("<>");
        if !is_negated && !self.tokens.eat("==") {
            self.tokens.expect("=")?;
        }
        let next = self.tokens.after();
        let name = next.after().peek();
        let is_register = next.is(":") && (name == "%" || parse_register(name).is_some());
        // A bare name is the location's address; `[x]` and `*x` are what it holds.
        let operand = if is_register || self.tokens.is("[") || self.tokens.eat("*") {
            Operand::Contents(self.place()?)
        } else {
            Operand::Constant(self.value()?)
        };
        let atom = Proposition::Atom(Comparison { at, place, operand });
        Ok(if is_negated {
            Proposition::Not(Box::new(atom))
        } else {
            atom
        })
    }
}

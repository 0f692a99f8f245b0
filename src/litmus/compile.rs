//! Turns a parsed test into machine code, initial memory and a [`Goal`].

use std::collections::{BTreeMap, BTreeSet};

use super::Annotations;
use super::code::Code;
use super::goal::{Column, Equality, Expected, Goal, Probe, Source, show};
use super::layout::{CODE_STRIDE, Layout, Location};
use super::syntax::{
    Cell, Comparison, Declaration, Mistake, Operand, Place, Position, Test, Type, Value,
    register_at, register_name,
};
use crate::isa::assembler::assemble;
use crate::isa::{Isa, Reg};

/// A test that is ready to run.
#[derive(Debug)]
pub struct Program {
    pub name: String,
    pub hash: Option<String>,
    pub layout: Layout,
    pub threads: Vec<Code>,
    /// Initial values: thread, register and value. Other registers hold zero.
    pub registers: Vec<(usize, Reg, u64)>,
    /// Initial contents, by [`Layout::offset`].
    pub memory: Vec<u8>,
    pub goal: Goal,
}

pub fn compile(test: &Test, annotations: Annotations) -> Result<Program, Mistake> {
    let mut compiler = Compiler::default();
    compiler.declare(test)?;
    let threads = test.threads.iter().enumerate();
    let code =
        threads.map(|(number, thread)| compiler.assemble(number, &thread.cells, annotations.isa()));
    let code = code.collect::<Result<_, _>>()?;
    let mut memory = vec![0; compiler.layout.size()];
    let mut registers = Vec::new();
    for declaration in &test.declarations {
        compiler.initialise(declaration, &mut memory, &mut registers)?;
    }
    Ok(Program {
        name: test.name.clone(),
        hash: test.hash.clone(),
        goal: compiler.goal(test)?,
        layout: compiler.layout,
        threads: code,
        registers,
        memory,
    })
}

#[derive(Default)]
struct Compiler<'a> {
    layout: Layout,
    /// The declaration that gives each place its type.
    types: BTreeMap<&'a Place, &'a Declaration>,
}

impl<'a> Compiler<'a> {
    /// Gives an address to every location that the initial state or the conditions name.
    fn declare(&mut self, test: &'a Test) -> Result<(), Mistake> {
        let mut mentions = Vec::new();
        for it in test.declarations.iter().chain(&test.locations) {
            if it.declared.is_some() {
                self.types.entry(&it.place).or_insert(it);
            }
            mentions.push((it.at, &it.place, it.value.as_ref()));
        }
        for it in test
            .filter
            .iter()
            .chain([&test.condition])
            .flat_map(|it| it.atoms())
        {
            match &it.operand {
                Operand::Constant(value) => mentions.push((it.at, &it.place, Some(value))),
                Operand::Contents(other) => {
                    mentions.extend([(it.at, &it.place, None), (it.at, other, None)]);
                }
            }
        }
        // In the order of their names, so that pointers sort as herd's do.
        let mut names = BTreeMap::new();
        for (at, place, value) in mentions {
            if let Place::Location { name } | Place::Element { name, .. } = place {
                names.entry(name).or_insert(at);
            }
            for element in value.map_or(&[][..], elements) {
                if let Value::Address { name, .. } = element {
                    names.entry(name).or_insert(at);
                }
            }
        }
        for (name, at) in names {
            match self.types.get(&Place::Location { name: name.clone() }) {
                Some(it) => self.layout.add(name, it.declared, it.length, it.at)?,
                None => self.layout.add(name, None, None, at)?,
            }
        }
        Ok(())
    }

    fn assemble(&mut self, thread: usize, cells: &[Cell], isa: Isa) -> Result<Code, Mistake> {
        let labels = cells.iter().flat_map(|cell| cell.text.rsplit(':').skip(1));
        let labels = labels.map(str::trim).collect();
        let lines = cells.iter().map(|cell| self.resolve_la(cell, &labels));
        let lines = lines.collect::<Result<Vec<_>, _>>()?;
        let lines: Vec<_> = cells
            .iter()
            .zip(&lines)
            .map(|(cell, line)| line.as_deref().unwrap_or(&cell.text))
            .collect();
        let origin = Layout::code_address(thread);
        let assembly = assemble(&lines, origin, isa).map_err(|error| {
            let cell = &cells[error.line];
            let starts = cell.text.char_indices().map(|(offset, _)| offset);
            let offset = starts.take(error.column).last().unwrap_or(0);
            Mistake::new(cell.at + offset, format!("P{thread}: {}", error.message))
        })?;
        if assembly.code.len() as u64 >= CODE_STRIDE {
            let message = format!("P{thread}'s code exceeds the limit of {CODE_STRIDE} bytes");
            return Err(Mistake::new(cells[0].at, message));
        }
        self.layout.labels.push(assembly.labels);
        Ok(Code::decode(&assembly.code, origin))
    }

    /// Rewrites `la rd,x`, where `x` is no label of the thread, to load that location's address.
    fn resolve_la(
        &mut self,
        cell: &Cell,
        labels: &BTreeSet<&str>,
    ) -> Result<Option<String>, Mistake> {
        let instruction = cell
            .text
            .rsplit(':')
            .next()
            .unwrap_or_default()
            .trim_start();
        let Some((_, operands)) = instruction
            .split_once(char::is_whitespace)
            .filter(|(mnemonic, _)| mnemonic.eq_ignore_ascii_case("la"))
        else {
            return Ok(None);
        };
        let (register, name) = operands.split_once(',').unwrap_or_default();
        let name = name.trim();
        let is_name = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            && name
                .chars()
                .all(|c| c.is_alphanumeric() || "_.".contains(c));
        if !is_name || labels.contains(name) {
            return Ok(None);
        }
        self.layout.add(name, None, None, cell.at)?;
        let prefix = &cell.text[..cell.text.len() - instruction.len()];
        let address = self.location(name).address;
        Ok(Some(format!("{prefix}li {register},{address}")))
    }

    fn location(&self, name: &str) -> &Location {
        let location = self.layout.find(name);
        location.expect("every name was given an address")
    }

    fn declared_type(&self, place: &Place) -> Option<Type> {
        match place {
            Place::Register { .. } => self.types.get(place)?.declared,
            Place::Location { name } | Place::Element { name, .. } => self.location(name).declared,
        }
    }

    /// The register, or each element of the location.
    fn sources(&self, place: &Place, at: Position) -> Result<Vec<Source>, Mistake> {
        let (location, indices) = match *place {
            Place::Register { thread, index } => {
                let register = register_at(index);
                return Ok(vec![Source::Register { thread, register }]);
            }
            Place::Location { ref name } => {
                let location = self.location(name);
                (location, 0..=location.length.unwrap_or(1) - 1)
            }
            Place::Element { ref name, index } => (self.location(name), index..=index),
        };
        let addresses = indices.map(|index| location.element(index, at));
        addresses
            .map(|it| it.map(|address| Source::Memory { address }))
            .collect()
    }

    /// The numbers of a value that must have `count` elements.
    fn numbers(&self, value: &Value, count: usize, at: Position) -> Result<Vec<u64>, Mistake> {
        let number = |value: &Value| match value {
            Value::Number(number) => Ok(*number),
            Value::Address { name, index } => self.location(name).element(*index, at),
            Value::Label { thread, name } => {
                let missing = || Mistake::new(at, format!("P{thread} has no label `{name}`"));
                self.layout.labels[*thread]
                    .get(name)
                    .copied()
                    .ok_or_else(missing)
            }
            Value::Array(_) => Err(Mistake::new(at, "an array cannot hold arrays")),
        };
        same_length(count, elements(value).len(), at)?;
        elements(value).iter().map(number).collect()
    }

    fn initialise(
        &self,
        declaration: &Declaration,
        memory: &mut [u8],
        registers: &mut Vec<(usize, Reg, u64)>,
    ) -> Result<(), Mistake> {
        let Declaration {
            at,
            place,
            value: Some(value),
            ..
        } = declaration
        else {
            return Ok(());
        };
        // Without a type, all 64 bits are kept: tests give such places to `ld` and `sd`.
        let kind = self.declared_type(place).unwrap_or(Type::POINTER);
        let sources = self.sources(place, *at)?;
        for (number, source) in self
            .numbers(value, sources.len(), *at)?
            .into_iter()
            .zip(sources)
        {
            match source {
                Source::Register { thread, register } if register.is_float() => {
                    // A value of one word is a single-precision number, so it is NaN-boxed.
                    let boxing = if kind.size == 4 { u64::MAX << 32 } else { 0 };
                    registers.push((thread, register, number | boxing));
                }
                Source::Register { thread, register } => {
                    registers.push((thread, register, kind.cast(number)));
                }
                Source::Memory { address } => {
                    let offset = self.layout.offset(address, kind.size);
                    let bytes = &mut memory[offset.expect("an element lies in its location")..];
                    let size = usize::from(kind.size);
                    bytes[..size].copy_from_slice(&number.to_le_bytes()[..size]);
                }
            }
        }
        Ok(())
    }

    fn goal(&self, test: &Test) -> Result<Goal, Mistake> {
        let places = |comparisons: Vec<&'_ Comparison>| {
            let mut places = BTreeMap::new();
            for it in comparisons {
                places.insert(it.place.clone(), it.at);
                if let Operand::Contents(other) = &it.operand {
                    places.insert(other.clone(), it.at);
                }
            }
            places
        };
        let mut shown = places(test.condition.atoms());
        shown.extend(test.locations.iter().map(|it| (it.place.clone(), it.at)));
        let mut hidden = places(test.filter.iter().flat_map(|it| it.atoms()).collect());
        hidden.retain(|place, _| !shown.contains_key(place));
        let mut probes = Vec::new();
        let mut columns = BTreeMap::new();
        for (place, &at) in shown.iter().chain(&hidden) {
            let kind = self.declared_type(place).unwrap_or(Type::INT);
            let start = probes.len();
            let sources = self.sources(place, at)?.into_iter();
            probes.extend(sources.map(|source| Probe { source, kind }));
            columns.insert(place, self.column(place, start..probes.len()));
        }
        let equality = |it: &Comparison| self.equality(it, &columns, &probes);
        let filter = test.filter.as_ref().map(|it| it.try_map(&equality));
        Ok(Goal {
            filter: filter.transpose()?,
            condition: test.condition.try_map(&equality)?,
            quantifier: test.quantifier,
            columns: shown.keys().filter_map(|it| columns.remove(it)).collect(),
            probes,
        })
    }

    fn column(&self, place: &Place, probes: std::ops::Range<usize>) -> Column {
        let (name, is_array) = match place {
            Place::Register { thread, index } => {
                let register = register_name(register_at(*index));
                (format!("{thread}:{register}"), false)
            }
            Place::Location { name } if self.location(name).length.is_some() => {
                (name.clone(), true)
            }
            Place::Location { name } => (format!("[{name}]"), false),
            Place::Element { name, index } => (format!("{name}[{index}]"), false),
        };
        Column {
            name,
            probes,
            is_array,
        }
    }

    fn equality(
        &self,
        comparison: &Comparison,
        columns: &BTreeMap<&Place, Column>,
        probes: &[Probe],
    ) -> Result<Equality, Mistake> {
        let column = &columns[&comparison.place];
        let (count, kind) = (column.probes.len(), probes[column.probes.start].kind);
        let (text, expected) = match &comparison.operand {
            Operand::Contents(other) => {
                let other = &columns[other];
                same_length(count, other.probes.len(), comparison.at)?;
                (other.name.clone(), Expected::Probes(other.probes.clone()))
            }
            Operand::Constant(value) => {
                let numbers = self.numbers(value, count, comparison.at)?.into_iter();
                let numbers: Vec<_> = numbers.map(|number| kind.cast(number)).collect();
                let text = show(&numbers, kind, column.is_array, &self.layout);
                (text, Expected::Constants(numbers))
            }
        };
        Ok(Equality {
            text: format!("{}={text}", column.name),
            probes: column.probes.clone(),
            expected,
        })
    }
}

fn elements(value: &Value) -> &[Value] {
    match value {
        Value::Array(elements) => elements,
        scalar => std::slice::from_ref(scalar),
    }
}

fn same_length(expected: usize, found: usize, at: Position) -> Result<(), Mistake> {
    if expected == found {
        return Ok(());
    }
    let message = format!("the left side has {expected} elements and the right side {found}");
    Err(Mistake::new(at, message))
}

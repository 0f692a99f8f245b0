//! The text of `--trace`: one line per event, and one for each store that a load read.

use std::io::{self, Write};
use std::path::Path;

use crate::check::{Read, ReadsFrom, Source};
use crate::event::{AccessKind, Event, Observer};
use crate::isa::disassemble;
use crate::text::{ReportFile, TextError};

/// An observer that writes a run to a file as it goes.
pub struct TraceWriter {
    file: ReportFile,
    reads_from: ReadsFrom,
}

impl TraceWriter {
    pub fn create(path: &Path) -> Result<Self, TextError> {
        Ok(Self {
            file: ReportFile::create(path)?,
            reads_from: ReadsFrom::default(),
        })
    }

    /// Puts the file in place, however the run ended.
    pub fn close(self) -> Result<(), TextError> {
        self.file.finish()
    }

    fn write(&mut self, event: &Event) -> io::Result<()> {
        write_event(&mut self.file, event)?;
        let reads = &self.reads_from.observe(event, 0).reads;
        reads
            .iter()
            .try_for_each(|read| write_read(&mut self.file, read))
    }
}

impl Observer for TraceWriter {
    fn observe(&mut self, event: &Event) -> Result<(), String> {
        self.write(event)
            .map_err(|error| self.file.error(error).to_string())
    }
}

fn write_event(out: &mut impl Write, event: &Event) -> io::Result<()> {
    match *event {
        Event::Execute { hart, pc, inst } => {
            let note = if inst.len == 0 { " (injected)" } else { "" };
            writeln!(
                out,
                "hart {hart}: {pc:#010x}  {}{note}",
                disassemble(&inst, pc)
            )
        }
        Event::Issue {
            id,
            kind,
            physical,
            address,
            size,
            device,
        } => {
            let kind = match kind {
                AccessKind::Load => "load",
                AccessKind::Store => "store",
                AccessKind::Amo => "amo",
                AccessKind::Lr => "lr",
                AccessKind::Sc => "sc",
            };
            write!(
                out,
                "hart {}:   #{} {kind} {address:#x} size {size}",
                id.hart, id.index
            )?;
            if physical != address {
                write!(out, " physical {physical:#x}")?;
            }
            writeln!(out, "{}", if device.is_some() { " device" } else { "" })
        }
        Event::Perform {
            id,
            time,
            read,
            written,
        } => {
            write!(
                out,
                "hart {}:   #{} performed at time {time}",
                id.hart, id.index
            )?;
            if let Some(value) = read {
                write!(out, ", read {value:#x}")?;
            }
            if let Some(value) = written {
                write!(out, ", wrote {value:#x}")?;
            }
            writeln!(out)
        }
        Event::Cancel { id } => writeln!(out, "hart {}:   #{} failed", id.hart, id.index),
        Event::HostStore {
            hart,
            time,
            physical,
            size,
            value,
            is_dma,
        } => {
            match is_dma {
                true => write!(out, "device:  "),
                false => write!(out, "hart {hart}:   host"),
            }?;
            writeln!(
                out,
                " store to physical {physical:#x} size {size} at time {time}, wrote {value:#x}"
            )
        }
        Event::Signal { hart, output, time } => {
            let what = if output {
                "CSR output"
            } else {
                "interrupt or CSR input"
            };
            writeln!(out, "hart {hart}:   {what} at time {time}")
        }
        Event::History { .. } | Event::Vector { .. } => Ok(()),
        Event::KernelFence { hart } => writeln!(out, "hart {hart}: kernel fence"),
        Event::Switch { hart, thread } => writeln!(out, "hart {hart}: runs thread {thread}"),
        Event::KernelSync {
            thread,
            object,
            release,
        } => {
            let verb = if release { "releases" } else { "acquires" };
            writeln!(out, "kernel: thread {thread} {verb} object {object:#x}")
        }
        Event::NewPage { physical } => writeln!(out, "kernel: new page at physical {physical:#x}"),
    }
}

fn write_read(out: &mut impl Write, Read { load, source, .. }: &Read) -> io::Result<()> {
    let (id, at) = (load.place.id, load.span.physical());
    write!(out, "hart {}:   #{} reads ", id.hart, id.index)?;
    match source {
        Source::Initial(_) => write!(out, "initial contents")?,
        Source::Forgotten => write!(out, "a store that is no longer known")?,
        Source::Store(store) if store.by_host => {
            write!(out, "the host store of time {}", store.place.time)?
        }
        Source::Store(store) => write!(
            out,
            "hart {} #{}",
            store.place.id.hart, store.place.id.index
        )?,
    }
    writeln!(
        out,
        " (size {} at physical {at:#x})",
        load.span.bytes.count_ones()
    )
}

//! The options that look into a single run's machine: `--gdb` and `--signature`.

use super::output;
use crate::bare::Signature;
use crate::gdb::Server;
use crate::machine::{End, Hooks, Machine};
use crate::run::{Guest, Kind};
use crate::text::ReportFile;
use std::error::Error;
use std::num::NonZeroU8;
use std::path::PathBuf;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Watching one run")]
pub struct InspectArgs {
    /// Wait for GDB on this loopback port, or on a free one for 0; --timeout is then ignored
    #[arg(long, value_name = "PORT")]
    pub gdb: Option<u16>,
    /// Write the memory from begin_signature to end_signature, as Spike does
    #[arg(long, value_name = "FILE", help_heading = "Bare metal")]
    signature: Option<PathBuf>,
    /// How many bytes each line of the signature holds
    #[arg(
        long,
        value_name = "BYTES",
        default_value = "16",
        requires = "signature",
        help_heading = "Bare metal"
    )]
    signature_granularity: NonZeroU8,
}

pub struct Inspection {
    server: Option<Server>,
    signature: Option<(Signature, ReportFile)>,
    granularity: NonZeroU8,
}

impl InspectArgs {
    pub fn start(&self, guest: &Guest, machine: &Machine) -> Result<Inspection, Box<dyn Error>> {
        let mut signature = None;
        if let Some(path) = &self.signature {
            let found = Signature::find(&guest.elf, &machine.core)?;
            signature = Some((found, ReportFile::create(path)?));
        }
        let linux = matches!(guest.kind, Kind::Linux(_));
        let server = self
            .gdb
            .map(|port| Server::listen(port, linux))
            .transpose()?;
        if let Some(server) = &server {
            output::note(format_args!(
                "waiting for GDB: target remote {}",
                server.address()
            ));
        }
        Ok(Inspection {
            server,
            signature,
            granularity: self.signature_granularity,
        })
    }
}

impl Inspection {
    pub fn attach<'a>(&'a mut self, hooks: &mut Hooks<'a>) {
        hooks.debugger = self.server.as_mut().map(|server| server as _);
    }

    /// Tells GDB of the end, and writes the signature however the run ended.
    pub fn finish(self, machine: &mut Machine, end: &End) -> Result<(), Box<dyn Error>> {
        if let Some(server) = self.server {
            server.finish(&mut machine.core, &*machine.platform, end);
        }
        if let Some((signature, file)) = self.signature {
            let text = signature.render(&machine.core, self.granularity);
            file.finish_with(&text)?;
        }
        Ok(())
    }
}

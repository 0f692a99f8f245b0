//! The board's disks: how `--drive` names one, and their way to RAM.

use crate::devices::{Device, Dma, DriveError, Writes};
use crate::machine::{Core, End};
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// A raw disk image, written `FILE` or as QEMU's `file=FILE,readonly=on`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DriveSpec {
    pub path: PathBuf,
    pub writes: Writes,
}

impl FromStr for DriveSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut path, mut writes) = (text.to_owned(), Writes::ToFile);
        let has_keys = text.split(',').any(|it| it.starts_with("file="));
        if has_keys && !Path::new(text).exists() {
            // As in QEMU, two commas stand for one.
            for option in text.replace(",,", "\0").split(',') {
                match option.split_once('=').unwrap_or((option, "on")) {
                    ("file", name) => path = name.replace('\0', ","),
                    ("readonly" | "read-only", "on") => writes = Writes::Refused,
                    ("snapshot", "on") if writes == Writes::ToFile => writes = Writes::ToOverlay,
                    ("readonly" | "read-only" | "snapshot", "on" | "off") => {}
                    ("format", "raw") | ("if", "none" | "virtio") | ("id" | "cache", _) => {}
                    _ => {
                        return Err(format!(
                            "{option:?} is not supported: a drive is a raw image, with snapshot=on or readonly=on"
                        ));
                    }
                }
            }
        }
        let path = path.into();
        Ok(Self { path, writes })
    }
}

impl DriveSpec {
    /// Keeps its writes from the file.
    pub fn overlay(&mut self) {
        if self.writes == Writes::ToFile {
            self.writes = Writes::ToOverlay;
        }
    }

    /// The text that reads as this.
    pub fn written(&self) -> String {
        let option = match self.writes {
            Writes::ToFile => "",
            Writes::ToOverlay => ",snapshot=on",
            Writes::Refused => ",readonly=on",
        };
        let path = self.path.to_string_lossy().replace(',', ",,");
        format!("file={path}{option}")
    }
}

impl Dma for Core {
    fn read(&self, physical: u64, buffer: &mut [u8]) -> bool {
        self.peek(physical, buffer)
    }

    fn write(&mut self, physical: u64, bytes: &[u8]) -> bool {
        self.device_write(physical, bytes)
    }
}

/// Lets the drives do the work that is due.
#[cold]
pub fn serve(core: &mut Core) -> Result<(), End> {
    let Some(mut devices) = core.devices_mut().take() else {
        return Ok(());
    };
    let now = core.nanos();
    let served = devices.serve_drives(core, now);
    let end = served.map_err(|(index, error)| match error {
        DriveError::Guest(violation) => {
            let base = Device::Drive(index).base();
            End::Trap(format!("the virtio drive at {base:#x}: {violation}"))
        }
        DriveError::Host(error) => {
            End::Error(format!("{}: {error}", devices.disk_path(index).display()))
        }
    });
    *core.devices_mut() = Some(devices);
    end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_reads_as_qemu_writes_it() {
        let read = |text: &str| text.parse::<DriveSpec>().map(|it| it.written());
        assert_eq!(read("a,b.img").unwrap(), "file=a,,b.img");
        assert_eq!(read("if=none,file=a,,b,id=x0").unwrap(), "file=a,,b");
        assert_eq!(
            read("file=a,readonly=on,snapshot=on").unwrap(),
            "file=a,readonly=on"
        );
        assert!(read("file=a,format=qcow2").is_err());
    }
}

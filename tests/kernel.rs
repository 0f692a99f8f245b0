//! Debian 13's own kernel and OpenSBI, on four harts. `make stress-kernel` is the long form.

mod common;

use common::{Ran, emu, make, scratch, shell};
use std::fs;

const CUES: [&str; 8] = [
    "--start-at",
    "BOOTED",
    "--pass-on",
    "FINISHED",
    "--fail-on",
    "Oops",
    "--fail-on",
    "Kernel panic",
];

/// The folder with the kernel, the firmware and the initramfs images.
fn folder() -> String {
    make("kernel/all").trim_end_matches("/all").into()
}

fn machine(firmware: &str, kernel: &str, initrd: &str) -> String {
    let folder = folder();
    format!(
        "--bios {folder}/{firmware} --kernel {kernel} --initrd {folder}/{initrd} \
         --append console=ttyS0 --harts 4 --memory 512M"
    )
}

fn stress(kernel: &str, runs: &str) -> Ran {
    let machine = machine("fw_dynamic.bin", kernel, "pipelines.cpio");
    let words: Vec<_> = machine.split(' ').collect();
    emu(&[&["stress", "--runs", runs], &words[..], &CUES].concat())
}

#[test]
fn it_boots_to_a_shell_that_reads_its_input_and_its_disk() {
    let (kernel, disk) = (format!("{}/Image", folder()), scratch("kernel.img"));
    fs::write(&disk, [&b"from the disk\n"[..], &[0; 1 << 20]].concat()).unwrap();
    let commands = "head -1 /dev/vda; echo $(nproc) harts | dd of=/dev/vda conv=fsync; exit";
    let machine = machine("fw_dynamic.elf", &kernel, "shell.cpio");
    let run = format!("echo '{commands}' | rvwmo-emu {machine} --drive {disk} --seed 0");
    assert!(shell(&run).exits(0).stdout.contains("from the disk"));
    assert!(fs::read(&disk).unwrap().starts_with(b"4 harts\n"));
}

#[test]
fn its_seeds_pass_and_its_code_has_names() {
    let report = stress(&format!("{}/Image", folder()), "24").exits(0).stdout;
    assert!(report.contains("no failure in 24 runs"), "{report}");
    let untried = report.split_once("untried: ").unwrap().1;
    assert!(!untried.starts_with("0x"), "{report}");
}

#[test]
fn it_fails_without_its_release_fences() {
    const FENCE_RW_W: [u8; 4] = 0x0310_000f_u32.to_le_bytes();
    const NOP: [u8; 4] = 0x13_u32.to_le_bytes();
    let mut image = fs::read(format!("{}/Image", folder())).unwrap();
    let places: Vec<_> = memchr::memmem::find_iter(&image, &FENCE_RW_W).collect();
    for at in places.into_iter().filter(|at| at % 2 == 0) {
        image[at..at + 4].copy_from_slice(&NOP);
    }
    let kernel = scratch("unfenced-Image");
    fs::write(&kernel, image).unwrap();
    let report = stress(&kernel, "1000").exits(1).stdout;
    assert!(
        report.contains("  | ") && report.contains("hart 3: "),
        "{report}"
    );
}

//! The flattened device tree that a hart finds in `a1`.

use vm_fdt::{Error, FdtWriter};

use super::privileged::interrupt::{MEI, MSI, MTI, SEI};
use super::{Options, RAM_BASE};
use crate::devices::{Device, FINISHER_PASS, FINISHER_RESET, PLIC_SOURCES, TIMEBASE_HZ, UART_IRQ};
use crate::isa::{CACHE_BLOCK, Extension, Isa};
use crate::machine::Settings;

const FINISHER_HANDLE: u32 = 1;
const PLIC_HANDLE: u32 = 2;
/// The handle of hart 0's interrupt controller. The other harts' follow.
const FIRST_HART_HANDLE: u32 = 3;
const UART_CLOCK_HZ: u32 = 3_686_400;

/// Without a seed Linux gathers entropy for seconds. A run may depend on nothing but its own seed.
const RNG_SEED: &[u8; 32] = b"rvwmo-emu gives no real entropy.";

pub fn generate(settings: &Settings, options: &Options) -> Result<Vec<u8>, Error> {
    let (harts, isa, ram_size) = (settings.harts as u32, settings.isa, options.ram_size);
    let mut tree = FdtWriter::new()?;
    node(&mut tree, "", &["riscv-virtio"], |tree| {
        tree.property_string("model", "rvwmo-emu")?;
        cells(tree, 2, 2)?;
        node(tree, "chosen", &[], |tree| {
            let path = format!("/soc/serial@{:x}", Device::Uart.base());
            tree.property("rng-seed", RNG_SEED)?;
            tree.property_string("stdout-path", &path)
        })?;
        node(tree, &format!("memory@{RAM_BASE:x}"), &[], |tree| {
            tree.property_string("device_type", "memory")?;
            tree.property_array_u64("reg", &[RAM_BASE, ram_size])
        })?;
        node(tree, "cpus", &[], |tree| {
            cells(tree, 1, 0)?;
            tree.property_u32("timebase-frequency", TIMEBASE_HZ)?;
            (0..harts).try_for_each(|hart| cpu(tree, hart, isa))
        })?;
        for (name, command) in [("poweroff", FINISHER_PASS), ("reboot", FINISHER_RESET)] {
            node(tree, name, &[&format!("syscon-{name}")], |tree| {
                tree.property_u32("regmap", FINISHER_HANDLE)?;
                tree.property_u32("offset", 0)?;
                tree.property_u32("value", command.into())
            })?;
        }
        node(tree, "soc", &["simple-bus"], |tree| {
            cells(tree, 2, 2)?;
            tree.property_null("ranges")?;
            devices(tree, harts, options.drives.len() as u8)
        })
    })?;
    tree.finish()
}

fn cpu(tree: &mut FdtWriter, hart: u32, isa: Isa) -> Result<(), Error> {
    node(tree, &format!("cpu@{hart:x}"), &["riscv"], |tree| {
        tree.property_string("device_type", "cpu")?;
        tree.property_u32("reg", hart)?;
        tree.property_string("status", "okay")?;
        tree.property_string("mmu-type", "riscv,sv48")?;
        // Pointer masking is there only for Linux programs.
        let isa = isa.switched(Extension::Supm, false);
        for (extension, name) in [
            (Extension::Zicbom, "m"),
            (Extension::Zicbop, "p"),
            (Extension::Zicboz, "z"),
        ] {
            if isa.has(extension) {
                tree.property_u32(&format!("riscv,cbo{name}-block-size"), CACHE_BLOCK.into())?;
            }
        }
        tree.property_string("riscv,isa", &isa.to_string())?;
        tree.property_string("riscv,isa-base", "rv64i")?;
        let present = Extension::ALL.iter().filter(|e| isa.has(**e));
        let names = present.map(|e| e.name()).chain(["zicntr", "zihpm"]);
        let names = names.map(str::to_ascii_lowercase).collect();
        tree.property_string_list("riscv,isa-extensions", names)?;
        node(tree, "interrupt-controller", &["riscv,cpu-intc"], |tree| {
            interrupt_controller(tree, FIRST_HART_HANDLE + hart)
        })
    })
}

fn devices(tree: &mut FdtWriter, harts: u32, drives: u8) -> Result<(), Error> {
    let wire_to_harts = |tree: &mut FdtWriter, lines: [u64; 2]| {
        let pairs = (0..harts)
            .flat_map(|hart| lines.map(|line| [FIRST_HART_HANDLE + hart, line.trailing_zeros()]));
        tree.property_array_u32("interrupts-extended", &pairs.flatten().collect::<Vec<_>>())
    };
    let compatible = ["sifive,test1", "sifive,test0", "syscon"];
    device(tree, "test", Device::Finisher, &compatible, |tree| {
        tree.property_phandle(FINISHER_HANDLE)
    })?;
    let compatible = ["sifive,clint0", "riscv,clint0"];
    device(tree, "clint", Device::Clint, &compatible, |tree| {
        wire_to_harts(tree, [MSI, MTI])
    })?;
    let compatible = ["sifive,plic-1.0.0", "riscv,plic0"];
    device(tree, "plic", Device::Plic, &compatible, |tree| {
        interrupt_controller(tree, PLIC_HANDLE)?;
        tree.property_u32("riscv,ndev", PLIC_SOURCES)?;
        wire_to_harts(tree, [MEI, SEI])
    })?;
    device(tree, "serial", Device::Uart, &["ns16550a"], |tree| {
        tree.property_u32("clock-frequency", UART_CLOCK_HZ)?;
        tree.property_u32("interrupt-parent", PLIC_HANDLE)?;
        tree.property_u32("interrupts", UART_IRQ)
    })?;
    (0..drives).try_for_each(|index| {
        let compatible = ["virtio,mmio"];
        device(
            tree,
            "virtio_mmio",
            Device::Drive(index),
            &compatible,
            |tree| {
                tree.property_u32("interrupt-parent", PLIC_HANDLE)?;
                tree.property_u32("interrupts", u32::from(index) + 1)
            },
        )
    })
}

fn device(
    tree: &mut FdtWriter,
    name: &str,
    device: Device,
    compatible: &[&str],
    contents: impl FnOnce(&mut FdtWriter) -> Result<(), Error>,
) -> Result<(), Error> {
    let name = format!("{name}@{:x}", device.base());
    node(tree, &name, compatible, |tree| {
        tree.property_array_u64("reg", &[device.base(), device.size()])?;
        contents(tree)
    })
}

fn node(
    tree: &mut FdtWriter,
    name: &str,
    compatible: &[&str],
    contents: impl FnOnce(&mut FdtWriter) -> Result<(), Error>,
) -> Result<(), Error> {
    let node = tree.begin_node(name)?;
    if !compatible.is_empty() {
        let names = compatible.iter().map(|&name| name.into()).collect();
        tree.property_string_list("compatible", names)?;
    }
    contents(tree)?;
    tree.end_node(node)
}

fn cells(tree: &mut FdtWriter, address: u32, size: u32) -> Result<(), Error> {
    tree.property_u32("#address-cells", address)?;
    tree.property_u32("#size-cells", size)
}

fn interrupt_controller(tree: &mut FdtWriter, handle: u32) -> Result<(), Error> {
    tree.property_null("interrupt-controller")?;
    tree.property_u32("#address-cells", 0)?;
    tree.property_u32("#interrupt-cells", 1)?;
    tree.property_phandle(handle)
}

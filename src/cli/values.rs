//! The values that options take.

use crate::event::Model;
use std::time::Duration;

/// The model options that every command shares.
#[derive(Clone, Debug, clap::Args)]
pub struct ModelArgs {
    /// The memory model [default: rvwmo, or tso for an ELF flagged Ztso]
    #[arg(long, value_name = "M", ignore_case = true)]
    pub model: Option<Model>,
    /// With --model nmca: a full fence does not wait until what its hart has read is visible to all
    #[arg(long, hide_short_help = true)]
    pub nmca_no_rule3: bool,
    /// With --model nmca: a load may take its value from its hart's buffered amoswap
    #[arg(long, hide_short_help = true)]
    pub nmca_amo_bypass: bool,
    /// Verify every run against the model's axioms; a violation is our bug
    #[arg(long)]
    pub check: bool,
}

impl ModelArgs {
    /// Ends the process as for any bad usage if the options do not go together, and warns of a
    /// model that no RISC-V machine follows.
    pub fn validate(&self) {
        let nmca = self.model == Some(Model::Nmca);
        if !nmca && (self.nmca_no_rule3 || self.nmca_amo_bypass) {
            bad_usage("--nmca-no-rule3 and --nmca-amo-bypass need --model nmca");
        }
        if nmca && self.check {
            bad_usage("--model nmca has no axioms for --check to verify");
        }
        if nmca {
            super::output::note(
                "nmca is weaker than any legal RISC-V machine: what fails here need not be a bug",
            );
        }
    }
}

pub fn bad_usage(message: &str) -> ! {
    clap::Error::raw(
        clap::error::ErrorKind::ArgumentConflict,
        format!("{message}\n"),
    )
    .exit()
}

/// Seconds, such as `2.5`, or a time with units, such as `90s` or `1h 30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).map_err(|error| error.to_string()),
        Err(_) => humantime::parse_duration(text).map_err(|error| error.to_string()),
    }
}

/// A decimal or hexadecimal number, with `_` or `,` between its digits if wished.
pub fn number(text: &str) -> Result<u64, String> {
    let digits = text.to_ascii_lowercase().replace(['_', ','], "");
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16),
        None => digits.parse(),
    }
    .map_err(|error| error.to_string())
}

pub fn positive(text: &str) -> Result<u64, String> {
    Some(number(text)?)
        .filter(|&number| number != 0)
        .ok_or("it must be at least 1".into())
}

/// A size such as `512M` or `4GiB`. A bare number is in MiB, as for QEMU and Spike.
pub fn size(text: &str) -> Result<u64, String> {
    let text = text.to_ascii_lowercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let shift = match &text[digits.len()..] {
        "b" => 0,
        "k" | "kb" | "kib" => 10,
        "" | "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        unit => return Err(format!("unknown unit {unit:?}; use K, M, G or T")),
    };
    positive(digits.trim())?
        .checked_mul(1 << shift)
        .ok_or("it is too large".into())
}

/// What fits in a field of `utsname`.
pub fn release(text: &str) -> Result<String, String> {
    (text.len() <= 64 && text.is_ascii())
        .then(|| text.into())
        .ok_or("it may have 64 ASCII characters".into())
}

/// `K/N`, with K from 1 to N.
pub fn shard(text: &str) -> Result<(u64, u64), String> {
    let (number, count) = text.split_once('/').ok_or("write it as K/N, such as 1/4")?;
    let (number, count) = (positive(number)?, positive(count)?);
    (number <= count)
        .then_some((number, count))
        .ok_or("K must be from 1 to N".into())
}

pub fn vector_length(text: &str) -> Result<u32, String> {
    let bits = u32::try_from(number(text)?).unwrap_or(0);
    let isa = crate::isa::Isa::ALL.with_vlen(bits);
    isa.map(|isa| isa.vlen()).map_err(|why| why.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_read_as_people_write_them() {
        assert_eq!(size("4GiB"), Ok(4 << 30));
        assert_eq!(size("512"), Ok(512 << 20));
        assert_eq!(number("0xFF"), Ok(255));
        assert_eq!(number("10,000"), Ok(10_000));
        assert_eq!(duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("2m"), Ok(Duration::from_secs(120)));
        assert_eq!(shard("2/3"), Ok((2, 3)));
        assert!(size("99999999999T").is_err() && duration("-1").is_err() && shard("0/3").is_err());
    }
}

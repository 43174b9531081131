//! Counts and sizes as people write them.

use std::fmt;

/// A whole number, plain or with a decimal suffix: `2097152`, `2_097_152`, `2M`, `1.5B`, `1e6`.
pub fn parse_count(text: &str) -> Result<u64, String> {
    let digits = text.trim().replace('_', "");
    if let Ok(count) = digits.parse() {
        return Ok(count);
    }
    let suffixes = [('k', "e3"), ('m', "e6"), ('b', "e9"), ('g', "e9"), ('t', "e12")];
    let lower = digits.to_lowercase();
    let scientific =
        suffixes.iter().find_map(|(suffix, power)| Some(format!("{}{power}", lower.strip_suffix(*suffix)?)));
    match scientific.unwrap_or(lower).parse::<f64>() {
        Ok(count) if (0.0..1e18).contains(&count) && count.fract() == 0.0 => Ok(count as u64),
        _ => Err("expected a whole number such as 4096, 250k, 2M or 1.5B".into()),
    }
}

/// Shows a count with a comma between thousands.
pub struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&indicatif::HumanCount(self.0).to_string())
    }
}

/// Shows a size in decimal megabytes or gigabytes, as the paper does.
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = self.0 as f64;
        f.pad(&if bytes < 1e9 { format!("{:.1} MB", bytes / 1e6) } else { format!("{:.2} GB", bytes / 1e9) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_parse_as_people_write_them() {
        let good = [
            ("0", 0),
            ("2_097_152", 2_097_152),
            ("2M", 2_000_000),
            ("4.1m", 4_100_000),
            ("250K", 250_000),
            ("2.5B", 2_500_000_000),
            ("1e6", 1_000_000),
        ];
        for (text, count) in good {
            assert_eq!(parse_count(text), Ok(count));
        }
        for text in ["", "M", "-1", "1.5", "nan", "inf", "2MB", "1,5M", "1e30"] {
            assert!(parse_count(text).is_err(), "{text}");
        }
    }
}

//! Hex as people paste it.

use anyhow::{Context, Result, ensure};

/// Takes groups of whole bytes, parted by white space, colons or commas, each perhaps after `0x`.
pub(super) fn parse(text: &str) -> Result<Vec<u8>> {
    let mut digits = Vec::new();
    // A line may have been wrapped within a byte. Any other odd group is a slip, and guessing
    // would shift every byte behind it.
    let mut odd_group = None;
    for (number, line) in (1..).zip(text.lines()) {
        let groups = line.split(|c: char| c.is_whitespace() || c == ':' || c == ',');
        for (index, group) in groups.filter(|group| !group.is_empty()).enumerate() {
            let unprefixed = group.strip_prefix("0x").or(group.strip_prefix("0X"));
            if index > 0 || unprefixed.is_some() {
                whole(odd_group)?;
            }
            if unprefixed.is_some_and(|digits| digits.len() == 1) {
                digits.push(0);
            }
            for c in unprefixed.unwrap_or(group).chars() {
                let digit = c.to_digit(16).with_context(|| {
                    format!(
                        "{c:?} in {:?} on line {number} is no hex digit; use 0-9 and a-f",
                        shorten(group)
                    )
                })?;
                digits.push(digit as u8);
            }
            odd_group = (digits.len() % 2 == 1).then_some((number, group));
        }
    }
    whole(odd_group)?;
    ensure!(!digits.is_empty(), "there are no hex digits; give a frame, such as 02 05 00 00 05");
    Ok(digits.chunks(2).map(|pair| (pair[0] << 4) | pair[1]).collect())
}

fn whole(odd_group: Option<(usize, &str)>) -> Result<()> {
    odd_group.map_or(Ok(()), |(line, group)| {
        anyhow::bail!(
            "{:?} on line {line} has an odd number of hex digits; give two for each byte",
            shorten(group)
        )
    })
}

fn shorten(group: &str) -> String {
    const MOST: usize = 24;
    let ellipsis = if group.chars().count() > MOST { "..." } else { "" };
    group.chars().take(MOST).chain(ellipsis.chars()).collect()
}

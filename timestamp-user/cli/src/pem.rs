//! Certificates and keys, from PEM files as people have them.
//!
//! Blocks are found by their markers and not by lines, so files may have been joined in any way. No
//! block is passed over for being damaged, and no message quotes a file, which may hold a secret.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::text;

/// Many times a system's bundle of authorities.
const MAX_LEN: u64 = 8 << 20;

const DASHES: &str = "-----";
const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";

/// What a block holds, and the line on which it begins.
pub(crate) struct Found<T> {
    pub(crate) line: usize,
    pub(crate) value: T,
}

/// At least one.
pub(crate) fn certificates(file: &Path) -> Result<Vec<Found<CertificateDer<'static>>>> {
    read(file, |blocks| {
        let certificates = blocks.iter().filter(|block| block.label.ends_with("CERTIFICATE"));
        let found = certificates.map(|block| {
            ensure!(
                block.label == "CERTIFICATE",
                "line {}: this is no plain certificate; convert it with `openssl x509 -in FILE`",
                block.line
            );
            block.decode()
        });
        let found: Vec<_> = found.collect::<Result<_>>()?;
        ensure!(!found.is_empty(), "it holds no certificate in PEM{}", instead(blocks));
        Ok(found)
    })
}

/// The first.
pub(crate) fn key(file: &Path) -> Result<Found<PrivateKeyDer<'static>>> {
    read(file, |blocks| {
        let block = blocks.iter().find(|block| block.label.ends_with("PRIVATE KEY"));
        let block =
            block.with_context(|| format!("it holds no private key in PEM{}", instead(blocks)))?;
        let line = block.line;
        ensure!(
            block.label != "ENCRYPTED PRIVATE KEY" && !block.body.contains(",ENCRYPTED"),
            "line {line}: the key is encrypted; remove its passphrase with `openssl pkey -in FILE -out NEW`"
        );
        ensure!(
            matches!(block.label, "PRIVATE KEY" | "RSA PRIVATE KEY" | "EC PRIVATE KEY"),
            "line {line}: this is no key for TLS; give the one that the certificate was made with"
        );
        block.decode()
    })
}

/// Names the usual mix-ups.
fn instead(blocks: &[Block<'_>]) -> String {
    let kinds = [
        ("PRIVATE KEY", "a private key"),
        ("PUBLIC KEY", "a public key"),
        ("REQUEST", "a request for one"),
        ("CERTIFICATE", "a certificate"),
    ];
    let name = |block: &Block<'_>| {
        let (_, kind) = kinds.iter().find(|(ending, _)| block.label.ends_with(ending))?;
        Some(format!(", but {kind} on line {}", block.line))
    };
    blocks.iter().find_map(name).unwrap_or_default()
}

fn read<T>(file: &Path, take: impl FnOnce(&[Block<'_>]) -> Result<T>) -> Result<T> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(file)?.take(MAX_LEN + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_LEN, "it has over 8 MiB");
        // Words around the blocks may be in any encoding.
        let text = text::decode(bytes.clone());
        let text = text.unwrap_or_else(|| String::from_utf8_lossy(&bytes).into());
        ensure!(
            text.contains(DASHES)
                || !matches!(bytes[..], [0x30, 0x80..=0xff, ..] | [0x30, _, 0x02, ..]),
            "it is in DER or PKCS #12, and not in PEM; convert it with `openssl x509`, `pkey` or `pkcs12`"
        );
        take(&blocks(&text)?)
    };
    read().with_context(|| format!("cannot use {}", file.display()))
}

struct Block<'a> {
    line: usize,
    label: &'a str,
    body: &'a str,
}

impl Block<'_> {
    fn decode<T: PemObject>(&self) -> Result<Found<T>> {
        let Self { line, label, body } = *self;
        for (line, text) in (line..).zip(body.lines()) {
            let is_allowed =
                |c: char| c.is_ascii_alphanumeric() || c.is_whitespace() || "+/=".contains(c);
            ensure!(text.chars().all(is_allowed), "line {line} has a character that is not Base64");
        }
        let body = body.replace(char::is_whitespace, "");
        let block = format!("{BEGIN}{label}{DASHES}\n{body}\n{END}{label}{DASHES}\n");
        let value = T::from_pem_slice(block.as_bytes());
        Ok(Found { line, value: value.map_err(|_| anyhow!("line {line}: this block is damaged"))? })
    }
}

fn blocks(mut text: &str) -> Result<Vec<Block<'_>>> {
    let (mut blocks, mut line) = (Vec::new(), 1);
    let lines = |text: &str| text.matches('\n').count();
    loop {
        let (outside, rest) = text.split_once(BEGIN).unzip();
        let outside = outside.unwrap_or(text);
        if let Some((before, _)) = outside.split_once(END) {
            bail!(
                "line {} ends a block whose BEGIN line is missing or damaged",
                line + lines(before)
            );
        }
        let Some(rest) = rest else {
            return Ok(blocks);
        };
        line += lines(outside);
        let split = || {
            let (label, rest) = rest.split_once(DASHES)?;
            let (body, rest) = rest.split_once(&format!("{END}{label}{DASHES}"))?;
            (!body.contains(BEGIN)).then_some((Block { line, label, body }, rest))
        };
        let (block, rest) = split()
            .with_context(|| format!("the block that begins on line {line} has no END line"))?;
        (line, text) = (line + lines(block.body), rest);
        blocks.push(block);
    }
}

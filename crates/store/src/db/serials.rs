//! Serials as the database holds them.
//!
//! A serial is stored as [`Serial::key`]: a length byte, then its bytes. So the order of the bytes
//! is the order of the numbers, and serials can be put end to end in one column.

use recant_pki::Serial;

/// The contents of a `serials` column, which jobs, log entries and bulk revocations have.
#[derive(Debug, PartialEq)]
pub(crate) struct Serials(pub Vec<Serial>);

impl Serials {
    pub fn pack(serials: &[Serial]) -> Vec<u8> {
        serials.iter().map(Serial::key).collect::<Vec<_>>().concat()
    }

    pub(super) fn unpack(mut bytes: &[u8]) -> Option<Self> {
        let mut serials = Vec::new();
        while let Some(len) = bytes.first() {
            let (key, rest) = bytes.split_at_checked(usize::from(*len) + 1)?;
            serials.push(Serial::from_key(key)?);
            bytes = rest;
        }
        Some(Self(serials))
    }
}

/// The argument for `serial > $n` that starts a page after `serial`, or else at the beginning.
pub(crate) fn start_after(serial: Option<&Serial>) -> &[u8] {
    serial.map_or(&[], Serial::key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_is_cut_short_is_not_read_as_a_shorter_one() {
        let serials = vec![0.into(), 0x80.into(), u64::MAX.into()];
        let packed = Serials::pack(&serials);
        assert_eq!(Serials::unpack(&packed), Some(Serials(serials)));
        assert_eq!(Serials::unpack(&packed[..packed.len() - 1]), None);
    }
}

//! The framing of a diff: a protobuf message whose field 1 is repeated, and holds the entries.
//!
//! Entries are read one at a time, because a decoded list could take a hundred times the diff's
//! size in memory. `prost` has no public way to do that, hence the little parser here.

use prost::{Message, decode_length_delimiter};

use crate::sync::Malformed;

/// Protobuf's wire types, but for the obsolete groups.
const VARINT: usize = 0;
const FIXED_64: usize = 1;
const LENGTH_DELIMITED: usize = 2;
const FIXED_32: usize = 5;

const MAX_VARINT_LEN: usize = 10;

/// A field's key is its number, shifted left by three bits, and its wire type.
const ENTRY_KEY: usize = 1 << 3 | LENGTH_DELIMITED;

pub(super) fn write_entry(entry: &impl Message, diff: &mut Vec<u8>) {
    diff.push(ENTRY_KEY as u8);
    entry
        .encode_length_delimited(diff)
        .expect("a vector never runs out of room");
}

/// Takes the next entry off `diff`, skipping any other fields before it.
pub(super) fn read_entry<E: Message + Default>(diff: &mut &[u8]) -> Result<Option<E>, Malformed> {
    while !diff.is_empty() {
        let key = decode_length_delimiter(&mut *diff)?;
        if key == ENTRY_KEY {
            return Ok(Some(E::decode_length_delimited(diff)?));
        }
        let len = match (key >> 3, key & 7) {
            (1.., VARINT) => (diff.iter().take(MAX_VARINT_LEN))
                .position(|byte| byte & 0x80 == 0)
                .map(|last| last + 1),
            (1.., FIXED_64) => Some(8),
            (1.., LENGTH_DELIMITED) => Some(decode_length_delimiter(&mut *diff)?),
            (1.., FIXED_32) => Some(4),
            _ => None,
        };
        *diff = (len.and_then(|len| diff.get(len..))).ok_or(Malformed::Protobuf)?;
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn fields_of_every_wire_type_are_skipped() {
        let others = hex!("10 ffffffffffffffffff01  19 0102030405060708  22 02 0a00  2d 01020304");
        let mut diff = others.to_vec();
        write_entry(&7_u32, &mut diff);
        diff.extend(others);
        let rest = &mut &diff[..];
        assert_eq!(read_entry(rest), Ok(Some(7_u32)));
        assert_eq!(read_entry::<u32>(rest), Ok(None));
    }

    #[test]
    fn a_truncated_or_invalid_field_is_refused() {
        let diffs: [&[u8]; 7] = [
            &hex!("80"),
            &hex!("00 00"),
            &hex!("10 ff"),
            &hex!("19 0102"),
            &hex!("22 ffffffffffffffffff01"),
            &hex!("16"),
            &hex!("0a 05 08"),
        ];
        for mut diff in diffs {
            assert_eq!(read_entry::<u32>(&mut diff), Err(Malformed::Protobuf));
        }
    }
}

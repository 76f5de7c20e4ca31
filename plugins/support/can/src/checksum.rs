use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

static REFLECTED: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
static PLAIN: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_MPEG_2);

/// What the firmware means by a CRC-32 with the polynomial 0x04C11DB7.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Crc {
    /// Reflected and inverted, as in zlib.
    #[default]
    Ethernet,
    /// Neither reflected nor inverted.
    Mpeg2,
    /// As `Mpeg2`, over little-endian words padded with zeros: the STM32's CRC unit.
    Stm32,
}

impl Crc {
    /// Every variant.
    pub const ALL: [Self; 3] = [Self::Ethernet, Self::Mpeg2, Self::Stm32];

    /// The checksum of `content`.
    pub fn of(self, content: &[u8]) -> u32 {
        match self {
            Self::Ethernet => REFLECTED.checksum(content),
            Self::Mpeg2 => PLAIN.checksum(content),
            Self::Stm32 => {
                let mut digest = PLAIN.digest();
                for bytes in content.chunks(4) {
                    let mut word = [0; 4];
                    word[..bytes.len()].copy_from_slice(bytes);
                    word.reverse();
                    digest.update(&word);
                }
                digest.finalize()
            }
        }
    }
}

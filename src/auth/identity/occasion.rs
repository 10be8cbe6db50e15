//! Why a token is being judged.

use crate::base::clock;

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    NewRequest,
    /// A stream that only listens ends with its token.
    OpenStream,
    /// A running call outlives its token's `exp`, and nothing else that would refuse the token.
    RunningCall {
        admitted_at: u64,
    },
}

impl Occasion {
    /// When the token must be, or have been, in date.
    pub fn moment(self) -> u64 {
        match self {
            Self::NewRequest | Self::OpenStream => clock::now(),
            Self::RunningCall { admitted_at } => admitted_at,
        }
    }
}

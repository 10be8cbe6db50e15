//! Bytes together with their charge.

use std::ops::Deref;

use bytes::Bytes;

use super::allowance::{Allowance, Charge, NoRoom};
use super::ledger::Stage;

/// Bytes up to this size go to the client without their charge, which saves an allocation on most calls.
const UNTRACKED: usize = 2048;
/// A reply of unknown size that grows past this is taken to be as large as it may be.
const LARGE_REPLY: usize = 1 << 20;

/// Bytes that have been charged for.
pub struct Held {
    bytes: Bytes,
    charge: Charge,
    /// Room for what will be made of them.
    _reservation: Option<Charge>,
}

/// Gathers a body, and charges for its room before it takes any.
pub struct Buffer {
    content: Content,
    charge: Charge,
    stage: Stage,
    /// The size that was announced, or 0.
    expected: usize,
    reservation: Option<Reservation>,
}

struct Reservation {
    room: Charge,
    /// How many times its own size the reply will take.
    factor: usize,
    limit: usize,
}

enum Content {
    /// What comes in one piece is not copied.
    Piece(Bytes),
    Joined(Vec<u8>),
}

/// A buffer that doubles leaves as much behind as it has, and the allocator is slow to give that back.
pub fn cost_of_growing_to(capacity: usize) -> usize {
    capacity.saturating_mul(2)
}

impl Held {
    /// Charges for a reply's bytes that exist already, and so must be few or have been bounded otherwise.
    pub async fn new(bytes: impl Into<Bytes>, allowance: &Allowance) -> Result<Self, NoRoom> {
        Self::under(bytes, allowance.empty_charge()).await
    }

    /// Fits `charge`, which was made for an estimate, to the bytes that came of it.
    pub async fn under(bytes: impl Into<Bytes>, mut charge: Charge) -> Result<Self, NoRoom> {
        let bytes = bytes.into();
        charge.resize(bytes.len(), Stage::Reply).await?;
        Ok(Self::of(bytes, charge))
    }

    /// For bytes that `charge` was made for.
    pub fn of(bytes: Bytes, charge: Charge) -> Self {
        Self { bytes, charge, _reservation: None }
    }

    /// The charge lasts until the last clone or slice of them has been dropped.
    pub fn into_bytes(self) -> Bytes {
        if self.charge.size() <= UNTRACKED { self.bytes } else { Bytes::from_owner(self) }
    }
}

impl Deref for Held {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Buffer {
    /// Waits until there is room for the `expected` size, which is 0 if none was announced.
    pub async fn new(allowance: &Allowance, expected: usize, stage: Stage) -> Result<Self, NoRoom> {
        let charge = allowance.charge(expected, stage).await?;
        Ok(Self { content: Content::Piece(Bytes::new()), charge, stage, expected, reservation: None })
    }

    /// For a reply of at most `limit` bytes, of which the caller will make `copies`. Room for all of that is
    /// reserved before it is read, so that the budget does not fill with replies that cannot be finished.
    pub async fn for_reply(
        allowance: &Allowance,
        expected: usize,
        limit: usize,
        copies: usize,
    ) -> Result<Self, NoRoom> {
        let mut reservation = Reservation { room: allowance.empty_reservation(), factor: 1 + copies, limit };
        reservation.room.resize(expected.saturating_mul(reservation.factor), Stage::Reply).await?;
        Ok(Self { reservation: Some(reservation), ..Self::new(allowance, expected, Stage::Reply).await? })
    }

    /// The caller bounds the size. If it is cancelled, `piece` has not been added.
    pub async fn push(&mut self, piece: &Bytes) -> Result<(), NoRoom> {
        let size = self.len() + piece.len();
        if size > self.expected {
            if let Some(Reservation { room, limit, .. }) = self.reservation.as_mut().filter(|_| size > LARGE_REPLY) {
                room.resize(*limit, self.stage).await?;
            }
            let room = if self.is_empty() { size } else { cost_of_growing_to(size.next_power_of_two()) };
            self.charge.resize(room, self.stage).await?;
        }
        match &mut self.content {
            Content::Piece(first) if first.is_empty() => *first = piece.clone(),
            Content::Piece(first) => {
                let mut joined = Vec::with_capacity(size.max(self.expected));
                joined.extend_from_slice(first);
                joined.extend_from_slice(piece);
                self.content = Content::Joined(joined);
            }
            Content::Joined(joined) => {
                if size > joined.capacity() {
                    joined.reserve_exact(size.next_power_of_two() - joined.len());
                }
                joined.extend_from_slice(piece);
            }
        }
        Ok(())
    }

    /// Gives back the room that was not filled. The system has not had to provide it.
    pub fn finish(mut self) -> Held {
        let size = self.len();
        let charge = self.charge.split_off(size);
        let reservation = self.reservation.map(|Reservation { mut room, factor, .. }| room.split_off(size * factor));
        let bytes = match self.content {
            Content::Piece(bytes) => bytes,
            Content::Joined(joined) => joined.into(),
        };
        Held { bytes, charge, _reservation: reservation }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.content {
            Content::Piece(bytes) => bytes,
            Content::Joined(joined) => joined,
        }
    }
}

//! Each user's notes, in memory.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

const MAX_NOTES: usize = 100;
pub const MAX_LENGTH: usize = 500;

#[derive(Default)]
pub struct Notes(Mutex<VecDeque<Note>>);

struct Note {
    owner: String,
    text: String,
}

impl Notes {
    /// The oldest note makes room.
    pub fn add(&self, owner: &str, text: &str) {
        let mut notes = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if notes.len() == MAX_NOTES {
            notes.pop_front();
        }
        notes.push_back(Note { owner: owner.to_owned(), text: text.to_owned() });
    }

    /// The notes of `owner` that contain `query`, in any case.
    pub fn search(&self, owner: &str, query: &str) -> Vec<String> {
        let (notes, query) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), query.to_lowercase());
        let found = notes.iter().filter(|note| note.owner == owner && note.text.to_lowercase().contains(&query));
        found.map(|note| note.text.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_finds_only_their_own_notes_and_the_oldest_make_room() {
        let notes = Notes::default();
        notes.add("a", "First");
        assert_eq!(notes.search("a", "fir"), ["First"]);
        assert!(notes.search("a", "second").is_empty() && notes.search("b", "").is_empty());
        (0..MAX_NOTES).for_each(|_| notes.add("a", "later"));
        assert_eq!(notes.search("a", ""), ["later"; MAX_NOTES]);
    }
}

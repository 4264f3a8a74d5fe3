//! The headers of a file in the saved index. Only those of a walk that has found no fault are saved.

use serde::{Deserialize, Serialize};

use super::cards::Cards;
use gwfs_base::error::Result;
use gwfs_storage::Source;

const TOPIC: &str = "raw headers";
/// A real file has some hundred blocks. One with more cards than this is not saved.
const MOST_CARD_BYTES: usize = 16 << 20;

/// One header in the saved index. It is part of the stored format.
#[derive(Serialize, Deserialize)]
pub struct SavedHeader {
    pub offset: u64,
    /// The offset of its samples, after any padding.
    pub data: u64,
    #[serde(with = "serde_bytes")]
    cards: Vec<u8>,
}

impl SavedHeader {
    pub fn cards(&self) -> Cards {
        Cards::from_stored(&self.cards)
    }
}

pub fn first_cards(source: &Source) -> Result<Cards> {
    match SavedHeaders::find(source).as_deref() {
        Some([first, ..]) => Ok(first.cards()),
        _ => Cards::read(source, 0, 0),
    }
}

/// The headers that a walk has passed.
pub struct SavedHeaders {
    /// All the headers of the file. None if they are not to be saved.
    all: Option<Vec<SavedHeader>>,
    card_bytes: usize,
}

impl SavedHeaders {
    pub fn find(source: &Source) -> Option<Vec<SavedHeader>> {
        source.saved(TOPIC)
    }

    pub fn for_saving(source: &Source) -> Self {
        Self {
            all: source.can_save().then(Vec::new),
            card_bytes: 0,
        }
    }

    pub fn add(&mut self, offset: u64, data: u64, cards: &Cards) {
        self.card_bytes += cards.as_stored().len();
        if self.card_bytes > MOST_CARD_BYTES {
            self.all = None;
        }
        if let Some(all) = &mut self.all {
            let cards = cards.as_stored().into();
            all.push(SavedHeader {
                offset,
                data,
                cards,
            });
        }
    }

    pub fn save(self, source: &Source) {
        if let Some(all) = self.all {
            source.save(TOPIC, &all);
        }
    }
}

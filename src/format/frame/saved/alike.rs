//! ADC channels that differ in nothing but their names, numbers and samples, and so have the same metadata.
//!
//! A raw frame file has 150,000 channels, and only some thousand settings among them. Comparing the stored bytes of a
//! channel with those of an earlier one takes a tenth of the time that parsing it does.

use std::sync::Arc;

use hashbrown::HashMap;

use super::metadata::ChannelMetadata;
use crate::frame::directories::channel::ChannelPieces;
use crate::frame::read::codec::Scheme;
use crate::frame::read::container::Container;
use crate::frame::read::index::Channel;
use crate::frame::read::layout::Structure::{FrAdcData, FrVect};
use crate::frame::read::record::{Pointer, Record, string};
use crate::frame::read::vector::Data;
use gwfs_base::error::{Result, catch_damage};
use gwfs_saved::encode;
use gwfs_storage::Cursor;

const MOST_MODELS: usize = 16_384;
/// A structure with more bytes of settings than this is parsed.
const LONGEST_SETTINGS: u64 = 256;
const POINTER_BYTES: u64 = 6;
const CHECKSUM_BYTES: u64 = 4;
/// channelGroup and channelNumber of a FrAdcData.
const NUMBERS_BYTES: u64 = 8;
/// compress, type and nData of a FrVect.
const VECTOR_TYPE_BYTES: u64 = 12;

/// What parsing has found of the first channel with some settings.
struct Model {
    scheme: Scheme,
    decoded_bytes: u64,
    /// The fields of its [`ChannelMetadata`] after the name.
    encoded: Vec<u8>,
}

#[derive(Default)]
pub struct AlikeChannels {
    models: HashMap<Vec<u8>, Model>,
    /// The stored bytes of all that the latest channel's metadata depend on. Empty if it is no plain ADC channel.
    settings: Vec<u8>,
}

impl AlikeChannels {
    /// The encoded metadata of a channel after its name, if the channel is sound and is like an earlier one.
    pub fn find(
        &mut self,
        container: &Container,
        cursor: &mut Cursor,
        channel: &Channel,
    ) -> Result<Option<&[u8]>> {
        self.settings.clear();
        let read = read_settings(container, cursor, channel, &mut self.settings);
        // Damage is met again when the channel is parsed.
        let Ok(Some(stored_bytes)) = catch_damage(read)? else {
            self.settings.clear();
            return Ok(None);
        };
        let model = self.models.get(&self.settings);
        let model = model.filter(|model| model.scheme.can_hold(stored_bytes, model.decoded_bytes));
        Ok(model.map(|model| &model.encoded[..]))
    }

    /// Takes the channel for which [`Self::find`] has just found nothing as a model for later ones.
    pub fn learn(&mut self, found: &ChannelPieces, channel: &Channel, metadata: &ChannelMetadata) {
        // Where the TOC is wrong, the pieces come from a scan, and are of other bytes than the settings.
        let is_at = |record: &Arc<Record>| record.head.offset == channel.locations[0].offset;
        if let [piece] = &found.pieces[..]
            && let Data::Numbers(_, payload) = &piece.vector.data
            && !piece.has_aux
            && !payload.is_for_index()
            && !self.settings.is_empty()
            && piece.record.as_ref().is_some_and(is_at)
            && self.models.len() < MOST_MODELS
        {
            let model = Model {
                scheme: payload.scheme,
                decoded_bytes: payload.len,
                encoded: encode(&(&metadata.kind, &metadata.pieces)),
            };
            self.models.insert(self.settings.clone(), model);
        }
    }
}

/// Adds a channel's settings to `settings`, and gives the bytes that its samples are stored in. None unless it is an
/// ADC channel of one frame and of version 8 or later, whose vector comes right after it.
fn read_settings(
    container: &Container,
    cursor: &mut Cursor,
    channel: &Channel,
    settings: &mut Vec<u8>,
) -> Result<Option<u64>> {
    let ([location], FrAdcData, 8..) =
        (&channel.locations[..], channel.structure, container.version)
    else {
        return Ok(None);
    };
    let adc = container.head(cursor, location.offset)?;
    if container.structure(&adc) != Some(FrAdcData) {
        return Ok(None);
    }
    container.compare_checksum(cursor, &adc, FrAdcData)?;
    cursor.enter(FrAdcData.name(), adc.offset..adc.end());
    cursor.skip(container.head_len())?;
    if string(cursor)? != channel.name.as_bytes() {
        return Ok(None);
    }
    let _comment = string(cursor)?;
    cursor.skip(NUMBERS_BYTES)?;
    settings.extend(location.frame.to_le_bytes());
    if !copy_all_but(3 * POINTER_BYTES + CHECKSUM_BYTES, cursor, settings)? {
        return Ok(None);
    }
    let data = Pointer {
        class: cursor.u16()?,
        instance: cursor.u32()?,
    };
    let aux = cursor.take(POINTER_BYTES)?;
    settings.extend_from_slice(aux);

    let vector = container.head(cursor, adc.end())?;
    if container.structure(&vector) != Some(FrVect) || vector.id != data {
        return Ok(None);
    }
    settings.push(vector.checksummed.into());
    cursor.enter(FrVect.name(), vector.offset..vector.end());
    cursor.skip(container.head_len())?;
    let _name = string(cursor)?;
    settings.extend_from_slice(cursor.take(VECTOR_TYPE_BYTES)?);
    let stored_bytes = cursor.u64()?;
    cursor.skip(stored_bytes)?;
    Ok(copy_all_but(CHECKSUM_BYTES, cursor, settings)?.then_some(stored_bytes))
}

/// Adds the rest of a structure to `settings`, but for its last bytes. False if that is too much or too little.
fn copy_all_but(last_bytes: u64, cursor: &mut Cursor, settings: &mut Vec<u8>) -> Result<bool> {
    let Some(len @ ..LONGEST_SETTINGS) = cursor.remaining().checked_sub(last_bytes) else {
        return Ok(false);
    };
    settings.push(len as u8);
    settings.extend_from_slice(cursor.take(len)?);
    Ok(true)
}

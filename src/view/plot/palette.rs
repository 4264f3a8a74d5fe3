//! Reducing a picture to the 256 colours of an indexed PNG.

use hashbrown::HashMap;

/// The palette always has so many entries, so that the size of a file does not depend on its picture.
const COLOURS: usize = 256;

type Colour = [u8; 3];

/// One colour of the picture, and the entry of the palette that is nearest to it so far.
struct Shade {
    colour: Colour,
    /// How much a wrong colour would show. That grows with the pixels that have it.
    weight: f32,
    entry: u8,
    squared_distance: u32,
}

pub struct IndexedPicture {
    /// Red, green and blue of each entry.
    pub palette: Vec<u8>,
    /// The entry of each pixel.
    pub entries: Vec<u8>,
}

impl IndexedPicture {
    /// Each entry in turn goes to the colour that is worst served by those before it. So a picture of no more than 256
    /// colours stays exactly as it is, and in any other the common colours do.
    pub fn new(rgb: &[u8]) -> Self {
        let pixels: &[Colour] = rgb.as_chunks().0;
        let mut shades = shades_in(pixels);
        let mut palette = Vec::with_capacity(3 * COLOURS);
        for entry in 0..COLOURS {
            let harm = |shade: &Shade| shade.weight * shade.squared_distance as f32;
            let worst = shades.iter().max_by(|a, b| harm(a).total_cmp(&harm(b)));
            let chosen = worst.expect("a picture has pixels").colour;
            palette.extend(chosen);
            for shade in &mut shades {
                let squared_distance = squared_distance(shade.colour, chosen);
                if squared_distance < shade.squared_distance {
                    (shade.entry, shade.squared_distance) = (entry as u8, squared_distance);
                }
            }
        }
        let entry_of =
            HashMap::<_, _>::from_iter(shades.iter().map(|shade| (shade.colour, shade.entry)));
        let mut entries = Vec::with_capacity(pixels.len());
        for run in pixels.chunk_by(|a, b| a == b) {
            entries.resize(entries.len() + run.len(), entry_of[&run[0]]);
        }
        Self { palette, entries }
    }
}

/// The distinct colours, in a fixed order, so that the same picture always gets the same palette.
fn shades_in(pixels: &[Colour]) -> Vec<Shade> {
    let mut counts: HashMap<Colour, usize> = HashMap::new();
    for run in pixels.chunk_by(|a, b| a == b) {
        *counts.entry(run[0]).or_default() += run.len();
    }
    let shade = |(colour, count): (Colour, usize)| Shade {
        colour,
        weight: (count as f32).sqrt(),
        entry: 0,
        squared_distance: u32::MAX,
    };
    let mut shades = Vec::from_iter(counts.into_iter().map(shade));
    shades.sort_unstable_by_key(|shade| shade.colour);
    shades
}

fn squared_distance(a: Colour, b: Colour) -> u32 {
    let square = |part: usize| u32::from(a[part].abs_diff(b[part])).pow(2);
    square(0) + square(1) + square(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colour_bar_beside_grey_text_on_white_looks_the_same() {
        let mut pixels = vec![[255; 3]; 100_000];
        for step in 0..20_000 {
            pixels.push(colorous::VIRIDIS.eval_rational(step, 20_000).into_array());
        }
        pixels.extend((40..255).map(|grey| [grey; 3]));
        let picture = IndexedPicture::new(pixels.as_flattened());
        let palette: &[Colour] = picture.palette.as_chunks().0;
        assert_eq!(palette[usize::from(picture.entries[0])], [255; 3]);
        for (pixel, entry) in pixels.iter().zip(picture.entries) {
            assert!(squared_distance(*pixel, palette[usize::from(entry)]) < 50);
        }
    }
}

//! The pointer's image.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use overplane::display::{self, Buffer, BufferSpace, Extent, Format, Offset, Rect};
use overplane::plan::Layer;
use smithay::input::pointer::{CursorImageStatus, CursorImageSurfaceData};
use smithay::utils::{IsAlive, Logical, Point, Rectangle};
use smithay::wayland::compositor::with_states;

use crate::frame::{ClientBuffer, Item};
use crate::render::DamageLog;
use crate::wayland::Tree;

/// The size that every cursor plane takes.
const SIDE: u32 = 64;
const ARROW: [&str; 19] = [
    "#",
    "##",
    "#.#",
    "#..#",
    "#...#",
    "#....#",
    "#.....#",
    "#......#",
    "#.......#",
    "#........#",
    "#.........#",
    "#......#####",
    "#...#..#",
    "#..##..#",
    "#.#  #..#",
    "##   #..#",
    "#     #..#",
    "      #..#",
    "       ##",
];

pub struct Cursor {
    pub image: CursorImageStatus,
    /// It stays hidden until a pointer moves.
    pub has_moved: bool,
    arrow: Item,
}

impl Cursor {
    pub fn new(layer_id: u64) -> display::Result<Self> {
        let buffer = Buffer::in_shared_memory(Extent::new(SIDE, SIDE), Format::ARGB8888)?;
        buffer.paint(|x, y| match ARROW.get(y as usize).and_then(|row| row.as_bytes().get(x as usize)) {
            Some(b'#') => 0xff00_0000,
            Some(b'.') => 0xffff_ffff,
            _ => 0,
        })?;
        let mut layer = Layer::new(layer_id, buffer.format(), buffer.extent());
        layer.is_cursor = true;
        let (content, damage) =
            (Arc::new(ClientBuffer::new(buffer, true)), Rc::<RefCell<DamageLog<BufferSpace>>>::default());
        let arrow = Item { layer, name: "cursor".into(), content, damage, hotspot: Offset::default(), _hold: None };
        Ok(Self { image: CursorImageStatus::default_named(), has_moved: false, arrow })
    }

    /// The surface that a client has set as the pointer's image, if it has.
    pub fn tree(&self, pointer: Point<i32, Logical>) -> Option<Tree> {
        let CursorImageStatus::Surface(surface) = &self.image else { return None };
        let hotspot =
            with_states(surface, |states| Some(states.data_map.get::<CursorImageSurfaceData>()?.lock().ok()?.hotspot))?;
        let (root, name) = (surface.clone(), self.arrow.name.clone());
        let tree = Tree {
            root,
            position: pointer - hotspot,
            name,
            is_fullscreen: false,
            hotspot: Some(Offset::new(hotspot.x, hotspot.y)),
        };
        self.has_moved.then_some(tree)
    }

    /// Our own arrow, if it is to be seen on `screen`.
    pub fn arrow(&self, pointer: Point<i32, Logical>, screen: Rectangle<i32, Logical>) -> Option<Item> {
        let is_ours = match &self.image {
            CursorImageStatus::Hidden => false,
            CursorImageStatus::Named(_) => true,
            CursorImageStatus::Surface(surface) => !surface.alive(),
        };
        let (mut arrow, at) = (self.arrow.clone(), pointer - screen.loc);
        arrow.layer.dst = Rect::new(at.x, at.y, SIDE, SIDE);
        (self.has_moved && is_ours && screen.contains(pointer)).then_some(arrow)
    }
}

//! Pixels in memory, whoever allocated it.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;

use rustix::fs::{MemfdFlags, SealFlags};

use super::format::Format;
use super::geometry::{BufferSpace, Extent, Rect};
use super::memory::{Memory, Reading};
use super::modifier::Modifier;
use crate::display::error::{Error, Result};

/// Where one memory plane of a buffer lies in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlaneLayout {
    /// Bytes before the first row.
    pub offset: u32,
    /// Bytes from one row to the next.
    #[doc(alias = "pitch")]
    pub stride: u32,
}

/// Who will draw into a buffer. It decides where and how the memory is allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Usage {
    /// The CPU, through [`Buffer::write`]. The buffer is linear.
    Cpu,
    /// A GPU, which imports the buffer as a dma-buf. It may hold anything at first, so draw all of it.
    Gpu,
}

/// An image in dma-bufs or shared memory. Clones share the pixels.
#[derive(Clone, Debug)]
#[doc(alias = "dmabuf")]
pub struct Buffer {
    extent: Extent,
    format: Format,
    modifier: Modifier,
    planes: Arc<[(PlaneLayout, Memory)]>,
}

/// A memory plane that the CPU is reading.
pub(crate) struct MappedPlane<'a> {
    reading: Reading<'a>,
    start: usize,
    stride: usize,
}

impl MappedPlane<'_> {
    /// From the first row on.
    pub fn bytes(&self) -> &[u8] {
        &self.reading.bytes()[self.start..]
    }

    pub fn stride(&self) -> usize {
        self.stride
    }

    /// Fails if what has been read was not the buffer, because its file was truncated.
    pub fn check(&self) -> Result<()> {
        self.reading.check()
    }
}

impl Buffer {
    /// Wraps existing memory: for each memory plane, a dma-buf or a file that can be mapped.
    ///
    /// Fails if the layout does not fit the format or the memory.
    pub fn new(
        extent: Extent,
        format: Format,
        modifier: Modifier,
        planes: impl IntoIterator<Item = (Arc<OwnedFd>, PlaneLayout)>,
    ) -> Result<Self> {
        let invalid = |cause: String| Err(Error::InvalidBuffer(cause));
        let planes: Vec<_> = planes.into_iter().collect();
        let count = format.plane_count();
        let is_linear = modifier == Modifier::LINEAR;
        if extent.is_empty() || !extent.fits_in(Extent::new(i32::MAX as u32, i32::MAX as u32)) {
            return invalid(format!("its size is {extent}"));
        }
        // Compression may add memory planes.
        let most = if is_linear && format.is_known() { count } else { 4 };
        if !(count.max(1)..=most).contains(&planes.len()) {
            return invalid(format!("{format} cannot have {} memory planes", planes.len()));
        }
        let planes = planes.into_iter().enumerate().map(|(index, (fd, layout))| {
            let row = format.row_bytes(index, extent.width);
            let rows = u64::from(format.plane_extent(index, extent).height);
            // The bytes that the file must hold. For an unknown layout this is 1, which checks only the offset.
            let len = match modifier.sand_columns() {
                _ if is_linear && u64::from(layout.stride) < row => {
                    let cause = format!("a row takes {row} bytes, but the stride is {}", layout.stride);
                    return Err(Error::InvalidBuffer(cause));
                }
                _ if row == 0 => 1,
                _ if is_linear => u64::from(layout.stride) * rows,
                // The kernel checks Broadcom's SAND as if it were linear, and would let vc4 read past the last column.
                Some((width, height @ 1..)) => {
                    (row.div_ceil(width) - 1).saturating_mul(height).saturating_add(rows).saturating_mul(width)
                }
                _ => 1,
            };
            let start = u64::from(layout.offset);
            Ok((layout, Memory::new(fd, start..start.saturating_add(len))?))
        });
        Ok(Self { extent, format, modifier, planes: planes.collect::<Result<_>>()? })
    }

    /// Allocates a linear, zeroed buffer in sealed shared memory.
    pub fn in_shared_memory(extent: Extent, format: Format) -> Result<Self> {
        Self::in_shared_memory_aligned(extent, format, 64)
    }

    pub(crate) fn in_shared_memory_aligned(extent: Extent, format: Format, row_alignment: u32) -> Result<Self> {
        let stride = least_stride(extent, format, row_alignment)?;
        let (layouts, len) = stack_planes(extent, format, stride)?;
        let create = || {
            let fd = rustix::fs::memfd_create("overplane", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
            // Software rasterisers such as lavapipe access whole tiles, so pad the buffer with 64 rows.
            let len = u64::from(len) + 64 * u64::from(stride);
            rustix::fs::ftruncate(&fd, len.next_multiple_of(rustix::param::page_size() as u64))?;
            rustix::fs::fcntl_add_seals(&fd, SealFlags::SHRINK).map(|()| Arc::new(fd))
        };
        let fd = create().map_err(Error::system(format_args!("allocate a {extent} buffer")))?;
        Self::new(extent, format, Modifier::LINEAR, layouts.into_iter().map(|layout| (fd.clone(), layout)))
    }

    /// The size in pixels.
    pub fn extent(&self) -> Extent {
        self.extent
    }

    /// The pixel format.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The memory layout.
    pub fn modifier(&self) -> Modifier {
        self.modifier
    }

    /// Each memory plane's file and place in it.
    pub fn planes(&self) -> impl ExactSizeIterator<Item = (BorrowedFd<'_>, PlaneLayout)> {
        self.planes.iter().map(|(layout, memory)| (memory.fd(), *layout))
    }

    /// Whether the memory is in dma-bufs, rather than in ordinary files.
    pub fn is_dma_buf(&self) -> bool {
        self.memories().all(|memory| memory.is_dma_buf)
    }

    /// Whether `other` is a clone of this buffer, or its view in another format.
    pub fn shares_memory_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.planes, &other.planes)
    }

    /// Calls `read` with a memory plane of a linear buffer, from its first row on, and with its stride.
    pub fn read<T>(&self, plane: usize, read: impl FnOnce(&[u8], usize) -> T) -> Result<T> {
        let mapped = self.map(plane)?;
        let result = read(mapped.bytes(), mapped.stride());
        mapped.check().map(|()| result)
    }

    /// Like [`Buffer::read`], for a caller that reads many buffers at once.
    pub(crate) fn map(&self, plane: usize) -> Result<MappedPlane<'_>> {
        let (memory, start, stride) = self.linear_plane(plane)?;
        Ok(MappedPlane { reading: memory.read()?, start, stride })
    }

    /// Like [`Buffer::read`], for writing. The same plane must not be accessed from within `write`.
    ///
    /// Only [`Buffer::read`] syncs the caches for reading, so `write` may not see what a device has drawn.
    pub fn write<T>(&self, plane: usize, write: impl FnOnce(&mut [u8], usize) -> T) -> Result<T> {
        let (memory, start, stride) = self.linear_plane(plane)?;
        memory.write(|bytes| write(&mut bytes[start..], stride))
    }

    /// Sets each pixel of a linear 32-bit buffer to `pixel(x, y)`.
    pub fn paint(&self, mut pixel: impl FnMut(u32, u32) -> u32) -> Result<()> {
        if self.format.bytes_per_sample() != [4] {
            return Err(Error::FormatNotSupported(format!("{} does not have 32-bit pixels", self.format)));
        }
        self.write(0, |bytes, stride| {
            for (y, row) in (0..self.extent.height).zip(bytes.chunks_mut(stride)) {
                for (x, bytes) in (0..self.extent.width).zip(row.as_chunks_mut().0) {
                    *bytes = pixel(x, y).to_le_bytes();
                }
            }
        })
    }

    /// Copies `areas` from a linear buffer of the same format to the same places in this one.
    pub fn copy_from(&self, source: &Self, areas: &[Rect<BufferSpace>]) -> Result<()> {
        if source.format != self.format || source.shares_memory_with(self) {
            return Err(Error::InvalidBuffer("a copy needs two buffers of one format".to_owned()));
        }
        if self.format.bytes_per_sample().is_empty() {
            return Err(Error::FormatNotSupported(format!("the samples of {} are not whole bytes", self.format)));
        }
        let shared =
            |area: &Rect<BufferSpace>| area.intersection(self.extent.into())?.intersection(source.extent.into());
        for (plane, &bytes) in self.format.bytes_per_sample().iter().enumerate() {
            let copy = |from: &[u8], from_stride: usize, to: &mut [u8], to_stride: usize| {
                for area in areas.iter().filter_map(shared).map(|area| self.plane_area(plane, area)) {
                    let (left, len) = (area.x as usize * bytes as usize, area.width as usize * bytes as usize);
                    for y in area.y as usize..area.bottom() as usize {
                        to[y * to_stride + left..][..len].copy_from_slice(&from[y * from_stride + left..][..len]);
                    }
                }
            };
            source.read(plane, |from, from_stride| {
                self.write(plane, |to, stride| copy(from, from_stride, to, stride))
            })??;
        }
        Ok(())
    }

    /// The samples of a memory plane that the pixels in `area` use.
    pub fn plane_area(&self, plane: usize, area: Rect<BufferSpace>) -> Rect<BufferSpace> {
        let (across, down) = self.format.subsampling().filter(|_| plane > 0).unwrap_or((1, 1));
        let end = self.format.plane_extent(plane, Extent::new(area.right().max(0) as u32, area.bottom().max(0) as u32));
        // Round out to whole groups: in YUYV, two pixels share one Cb and one Cr.
        let group = self.format.samples_per_group(plane);
        let left = area.x / (across * group) as i32 * group as i32;
        let right = end.width.next_multiple_of(group).min(i32::MAX as u32);
        Rect::from_edges(left, area.y / down as i32, right as i32, end.height as i32)
    }

    /// The whole pages around a memory plane, and the plane's offset in them, for `VK_EXT_external_memory_host`.
    ///
    /// They stay mapped as long as the buffer or a clone lives. `None` if the file could shrink, risking `SIGBUS`.
    pub fn host_pages(&self, plane: usize) -> Option<(NonNull<[u8]>, usize)> {
        let (memory, start, _) = self.linear_plane(plane).ok().filter(|(memory, ..)| memory.is_stable)?;
        Some((memory.address().ok()?, start))
    }

    /// For a buffer in shared memory: its file, and the pages of it to wrap in a udmabuf.
    ///
    /// The first memory plane must start on a page boundary. Display controllers need an aligned base address, and vkms
    /// reads out of bounds if that plane has an offset.
    pub(in crate::display) fn udmabuf_pages(&self) -> Result<(BorrowedFd<'_>, Range<u64>)> {
        let (layout, first) = &self.planes[0];
        let end = self.memories().map(|memory| memory.range().end).max();
        let follows = |memory: &Memory| {
            memory.is_stable
                && memory.fd().as_raw_fd() == first.fd().as_raw_fd()
                && memory.range().start >= first.range().start
        };
        if u64::from(layout.offset) != first.range().start || !self.memories().all(follows) {
            let cause = "shared memory must be whole pages of one file that is sealed against shrinking";
            return Err(Error::InvalidBuffer(cause.to_owned()));
        }
        Ok((first.fd(), first.range().start..end.unwrap_or(0)))
    }

    /// The same memory, read in another format. The caller checks that both formats have samples of one size.
    pub(in crate::display) fn viewed_as(&self, format: Format) -> Self {
        Self { format, ..self.clone() }
    }

    /// The same linear memory, labelled with another modifier. Only the virtual controller may do that, as it never
    /// reads tiled pixels.
    pub(in crate::display) fn with_modifier(self, modifier: Modifier) -> Self {
        Self { modifier, ..self }
    }

    pub(in crate::display) fn memories(&self) -> impl Iterator<Item = &Memory> {
        self.planes.iter().map(|(_, memory)| memory)
    }

    fn linear_plane(&self, plane: usize) -> Result<(&Memory, usize, usize)> {
        let is_plain = self.modifier == Modifier::LINEAR && self.format.is_known();
        let (layout, memory) = self.planes.get(plane).filter(|_| is_plain).ok_or_else(|| {
            Error::InvalidBuffer(format!("the CPU cannot reach plane {plane} of {} {}", self.modifier, self.format))
        })?;
        Ok((memory, (u64::from(layout.offset) - memory.range().start) as usize, layout.stride as usize))
    }
}

/// The shortest stride for [`stack_planes`] with which the rows of all memory planes are whole and aligned.
pub(crate) fn least_stride(extent: Extent, format: Format, alignment: u32) -> Result<u32> {
    if !format.is_known() {
        return Err(Error::FormatNotSupported(format!("the layout of {format} is not known")));
    }
    // Each plane's stride is a whole number of quarters of the first plane's, so this counts in quarters.
    let quarters = |plane: usize| format.plane_stride(plane, 4);
    let planes = 0..format.plane_count();
    let least = planes.clone().map(|plane| (4 * format.row_bytes(plane, extent.width)).div_ceil(quarters(plane))).max();
    let step = u64::from(alignment) * 4 / planes.map(quarters).min().unwrap_or(4);
    let stride = least.unwrap_or(0).next_multiple_of(step);
    stride.try_into().map_err(|_| Error::InvalidBuffer(format!("{extent} is too large")))
}

/// Lays memory planes out one after another, as `wl_shm` has them. Also returns the total length.
pub(crate) fn stack_planes(extent: Extent, format: Format, first_stride: u32) -> Result<(Vec<PlaneLayout>, u32)> {
    let too_large = |_| Error::InvalidBuffer(format!("{extent} is too large"));
    let mut layouts = Vec::new();
    let mut offset = 0_u32;
    for plane in 0..format.plane_count() {
        let stride = u32::try_from(format.plane_stride(plane, first_stride)).map_err(too_large)?;
        layouts.push(PlaneLayout { offset, stride });
        let len = u64::from(stride) * u64::from(format.plane_extent(plane, extent).height);
        offset = (u64::from(offset) + len).try_into().map_err(too_large)?;
    }
    Ok((layouts, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(len: u64) -> Arc<OwnedFd> {
        let file = tempfile::tempfile().unwrap();
        file.set_len(len).unwrap();
        Arc::new(file.into())
    }

    fn wrap(fd: &Arc<OwnedFd>, offset: u32, stride: u32) -> Result<Buffer> {
        Buffer::new(
            Extent::new(64, 64),
            Format::XRGB8888,
            Modifier::LINEAR,
            [(fd.clone(), PlaneLayout { offset, stride })],
        )
    }

    #[test]
    fn a_layout_that_leaves_the_memory_is_refused() {
        let fd = file(64 * 256);
        assert!(wrap(&fd, 0, 256).is_ok());
        for (offset, stride) in [(1, 256), (0, 255), (0, 260), (u32::MAX, 256), (0, u32::MAX)] {
            assert!(matches!(wrap(&fd, offset, stride), Err(Error::InvalidBuffer(_))), "{offset} {stride}");
        }
    }

    #[test]
    fn every_format_can_be_allocated_at_an_odd_size_with_all_its_rows_aligned() {
        for format in Format::known() {
            let buffer = Buffer::in_shared_memory(Extent::new(191, 7), format).unwrap();
            assert!(buffer.planes().all(|(_, layout)| layout.stride % 64 == 0), "{format}");
        }
    }

    #[test]
    fn a_decoders_buffer_must_hold_all_its_rows_or_columns() {
        let wrap = |format: Format, modifier: &str, len: u64, chroma: u32, stride: u32| {
            let planes = [0, chroma].map(|offset| (file(len), PlaneLayout { offset, stride }));
            Buffer::new(Extent::new(200, 64), format, modifier.parse().unwrap(), planes).is_ok()
        };
        assert!(wrap(Format::NV15, "LINEAR", 96 * 250, 64 * 250, 250));
        assert!(!wrap(Format::NV15, "LINEAR", 96 * 250, 64 * 250, 249));
        assert!(!wrap(Format::NV15, "LINEAR", 96 * 250 - 1, 64 * 250, 250));
        // A column of 128 bytes has 96 pixels of P030, and holds 64 rows of luma above 32 of chroma.
        assert!(wrap(Format::P030, "SAND128_96", 3 * 96 * 128, 64 * 128, 384));
        assert!(!wrap(Format::P030, "SAND128_96", 3 * 96 * 128 - 1, 64 * 128, 384));
        assert!(!wrap(Format::P030, "SAND128_281474976710655", 3 * 96 * 128, 64 * 128, 384));
    }

    #[test]
    fn truncation_is_an_error_and_not_a_crash() {
        let fd = file(64 * 256);
        let source = wrap(&fd, 0, 256).unwrap();
        let copy = wrap(&file(64 * 256), 0, 256).unwrap();
        rustix::fs::ftruncate(&fd, 0).unwrap();
        let error = copy.copy_from(&source, &[source.extent().into()]).unwrap_err();
        assert_eq!(error.to_string(), "invalid buffer: its file was truncated");
    }

    #[test]
    fn a_copy_takes_the_chroma_of_odd_edges() {
        let [source, copy] = [(); 2].map(|()| Buffer::in_shared_memory(Extent::new(5, 5), Format::NV12).unwrap());
        source.write(1, |bytes, _| bytes.fill(9)).unwrap();
        copy.copy_from(&source, &[Rect::new(3, 3, 9, 9)]).unwrap();
        let rows = copy.read(1, |bytes, stride| [0, 1, 2].map(|y| bytes[y * stride..][..7].to_vec())).unwrap();
        assert_eq!(rows, [[0; 7], [0, 0, 9, 9, 9, 9, 0], [0, 0, 9, 9, 9, 9, 0]]);
    }
}

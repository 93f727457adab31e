//! A packet socket with a TPACKET_V3 ring: memory that the kernel fills with blocks of packets.
//!
//! Sharing memory with the kernel takes `unsafe`. `docs/performance.md`
//! has what the ring gains over a system call for each packet.
#![expect(unsafe_code, reason = "each block says why it is sound")]

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use nix::sys::socket::{getsockopt, setsockopt};
use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

/// A block holds several offloaded packets of 64 KiB.
const BLOCK_BYTES: u32 = 512 * 1024;
const BLOCKS: u32 = 128;
const RING_BYTES: usize = (BLOCK_BYTES * BLOCKS) as usize;
/// The kernel hands over a block that is not full after this long.
pub const BLOCK_MILLISECONDS: u32 = 20;
const TPACKET_V3: u32 = 2;
const ETH_P_ALL: u16 = 3;
const AF_PACKET: u16 = 17;

/// Places in `struct tpacket_block_desc`. Only the status changes while a block is ours.
const STATUS: usize = 8;
const AFTER_STATUS: usize = 12;

/// `struct tpacket_req3` and `struct tpacket_stats_v3`, as their words.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Words<const N: usize>([u32; N]);

impl<const N: usize> Words<N> {
    fn word(&self, index: usize) -> u64 {
        self.0[index].into()
    }
}

sockopt_impl!(Version, SetOnly, libc::SOL_PACKET, libc::PACKET_VERSION, u32);
sockopt_impl!(RingSize, SetOnly, libc::SOL_PACKET, libc::PACKET_RX_RING, Words<7>);
sockopt_impl!(Statistics, GetOnly, libc::SOL_PACKET, libc::PACKET_STATISTICS, Words<3>);
sockopt_impl!(
    Membership,
    SetOnly,
    libc::SOL_PACKET,
    libc::PACKET_ADD_MEMBERSHIP,
    libc::packet_mreq
);

/// One packet, from its network header on.
pub struct Packet<'a> {
    /// Since 1970.
    pub time: Duration,
    pub ether_type: u16,
    pub bytes: &'a [u8],
    /// How much of it did not fit a block.
    pub cut: usize,
    /// Whether this machine has sent it, which none on a mirror port has.
    pub is_own: bool,
}

/// Look at each packet with [`peek`](Self::peek), and pass it with [`advance`](Self::advance).
pub struct Ring {
    socket: Socket,
    memory: *mut u8,
    block: u32,
    /// While that block is ours: how many of its packets are left, and where the next one is.
    place: Option<(u32, usize)>,
}

// SAFETY: nothing but this value knows the mapping, and no thread owns a mapping.
unsafe impl Send for Ring {}

fn word_at(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

fn all_protocols_on(interface: i32) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    let len = storage.size_of();
    // SAFETY: `sockaddr_ll` is a socket address, so it fits, and zeros are valid in all its fields.
    // The storage then holds an address of the family that it names.
    unsafe {
        let address = storage.view_as::<libc::sockaddr_ll>();
        (address.sll_family, address.sll_protocol) = (AF_PACKET, ETH_P_ALL.to_be());
        address.sll_ifindex = interface;
        SockAddr::new(storage, len)
    }
}

impl Ring {
    /// Interface 0 stands for all. A single one is made promiscuous, for as long as the ring exists.
    pub fn open(interface: i32, filter: &[SockFilter]) -> io::Result<Self> {
        // Without a protocol, it gets nothing until it is bound.
        let socket = Socket::new(Domain::PACKET, Type::DGRAM, None)?;
        socket.attach_filter(filter)?;
        setsockopt(&socket, Version, &TPACKET_V3)?;
        let size = [BLOCK_BYTES, BLOCKS, BLOCK_BYTES, BLOCKS, BLOCK_MILLISECONDS, 0, 0];
        setsockopt(&socket, RingSize, &Words(size))?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at a place of the kernel's choice overlaps nothing.
        let memory = unsafe {
            mmap(std::ptr::null_mut(), RING_BYTES, access, MapFlags::SHARED, &socket, 0)
        }?;
        let ring = Self { socket, memory: memory.cast(), block: 0, place: None };
        if interface != 0 {
            let promiscuous = libc::packet_mreq {
                mr_ifindex: interface,
                mr_type: 1,
                mr_alen: 0,
                mr_address: [0; 8],
            };
            setsockopt(&ring.socket, Membership, &promiscuous)?;
        }
        ring.socket.bind(&all_protocols_on(interface))?;
        Ok(ring)
    }

    /// How many packets have found the ring full since the last call.
    pub fn take_dropped(&self) -> u64 {
        // An interface that goes down leaves an error, which would end every wait at once.
        let _ = self.socket.take_error();
        getsockopt(&self.socket, Statistics).map_or(0, |statistics| statistics.word(1))
    }

    fn in_block(&self, offset: usize) -> *mut u8 {
        self.memory.wrapping_add((self.block * BLOCK_BYTES) as usize + offset)
    }

    fn status(&self) -> &AtomicU32 {
        // SAFETY: the word is aligned and in the mapping, which lives as long as `self`. We only ever
        // use it atomically.
        unsafe { AtomicU32::from_ptr(self.in_block(STATUS).cast()) }
    }

    /// The current block from [`AFTER_STATUS`] on. It is empty while the kernel has the block.
    fn contents(&self) -> &[u8] {
        let len = if self.place.is_some() { BLOCK_BYTES as usize - AFTER_STATUS } else { 0 };
        // SAFETY: the range is in the mapping. `place` is set only while the status says that the block
        // is ours, and the kernel writes nothing to it then. Giving it back takes `&mut self`.
        unsafe { std::slice::from_raw_parts(self.in_block(AFTER_STATUS), len) }
    }

    fn give_back(&mut self) {
        self.place = None;
        self.status().store(libc::TP_STATUS_KERNEL, Release);
        self.block = (self.block + 1) % BLOCKS;
    }

    /// None while there is none.
    pub fn peek(&mut self) -> Option<Packet<'_>> {
        while self.place.is_none_or(|(left, _)| left == 0) {
            if self.place.is_some() {
                self.give_back();
            }
            if self.status().load(Acquire) & libc::TP_STATUS_USER == 0 {
                return None;
            }
            self.place = Some((0, 0));
            let (count, first) = (word_at(self.contents(), 0)?, word_at(self.contents(), 4)?);
            self.place = Some((count, (first as usize).saturating_sub(AFTER_STATUS)));
        }
        // A `struct tpacket3_hdr`, and at 48 a `struct sockaddr_ll`.
        let frame = self.contents().get(self.place?.1..)?;
        let half_at = |at: usize| frame.get(at..)?.first_chunk::<2>().copied();
        let (kept, whole) = (word_at(frame, 12)? as usize, word_at(frame, 16)? as usize);
        Some(Packet {
            time: Duration::new(word_at(frame, 4)?.into(), word_at(frame, 8)?),
            ether_type: u16::from_be_bytes(half_at(50)?),
            bytes: frame.get(u16::from_ne_bytes(half_at(26)?).into()..)?.get(..kept)?,
            cut: whole.saturating_sub(kept),
            is_own: u16::from_ne_bytes(half_at(56)?) == libc::ARPHRD_LOOPBACK
                || half_at(58)?[0] == libc::PACKET_OUTGOING,
        })
    }

    pub fn advance(&mut self) {
        if let Some((left, at)) = self.place {
            let step = word_at(self.contents(), at).unwrap_or(0) as usize;
            self.place = Some((left.saturating_sub(1), at + step));
        }
    }
}

/// It is readable when a block is ours.
impl AsFd for Ring {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: it is the whole mapping, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.memory.cast(), RING_BYTES) };
    }
}

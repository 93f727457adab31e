//! The kernel's filter, in classic BPF. It sees a packet from its network header on.

use nix::libc::{self, BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET};
use nix::libc::{BPF_LD, BPF_LDX, BPF_MSH, BPF_RET, BPF_W};
use socket2::SockFilter;

use crate::capture::tunnels::{ETHER_TYPES, IP_PROTOCOLS, UDP_PORTS};

const IPV4: u32 = 0x0800;
const IPV6: u32 = 0x86dd;
const TCP: u32 = 6;
const UDP: u32 = 17;
/// Linux puts this IPv6 header on an offloaded packet of over 64 KiB.
const HOP_BY_HOP: u32 = 0;
const FRAGMENT_OFFSET: u32 = 0x1fff;

/// Where a jump can lead.
#[derive(Clone, Copy, PartialEq)]
enum Label {
    Next,
    Network,
    V4,
    V6,
    Transport,
    Tcp,
    Udp,
    Accept,
    Drop,
}

#[derive(Default)]
struct Program {
    /// Each code and operand, with where it leads if its test holds, and if not.
    steps: Vec<(u32, u32, [Label; 2])>,
    labels: Vec<(Label, usize)>,
}

impl Program {
    fn label(&mut self, label: Label) {
        self.labels.push((label, self.steps.len()));
    }

    fn step(&mut self, code: u32, operand: u32) {
        self.steps.push((code, operand, [Label::Next; 2]));
    }

    /// Something that the kernel knows of the packet.
    fn load_fact(&mut self, fact: i32) {
        self.step(BPF_LD | BPF_W | BPF_ABS, (libc::SKF_AD_OFF + fact).cast_unsigned());
    }

    fn branch(&mut self, value: u32, then: Label, otherwise: Label) {
        self.steps.push((BPF_JMP | BPF_JEQ, value, [then, otherwise]));
    }

    fn accept_any(&mut self, values: &[impl Copy + Into<u32>]) {
        values.iter().for_each(|value| self.branch((*value).into(), Label::Accept, Label::Next));
    }

    /// None if a jump is too far.
    fn assemble(&self) -> Option<Vec<SockFilter>> {
        let instruction = |(index, (code, operand, targets)): (usize, &(u32, u32, [Label; 2]))| {
            let [then, otherwise] = targets.map(|target| {
                let place = self.labels.iter().find(|(label, _)| *label == target);
                u8::try_from(place.map_or(0, |(_, place)| place - index - 1)).ok()
            });
            Some(SockFilter::new((*code).try_into().ok()?, then?, otherwise?, *operand))
        };
        self.steps.iter().enumerate().map(instruction).collect()
    }
}

/// Accepts TCP on these ports, and the tunnels in which a remote mirror port may send it.
pub fn accepting(ports: &[u16]) -> Option<Vec<SockFilter>> {
    use Label::*;
    let mut program = Program::default();
    // Loopback shows each packet as it leaves, and again as it arrives.
    program.load_fact(libc::SKF_AD_HATYPE);
    program.branch(libc::ARPHRD_LOOPBACK.into(), Next, Network);
    program.load_fact(libc::SKF_AD_PKTTYPE);
    program.branch(libc::PACKET_OUTGOING.into(), Drop, Network);

    program.label(Network);
    program.load_fact(libc::SKF_AD_PROTOCOL);
    program.accept_any(&ETHER_TYPES);
    program.branch(IPV4, V4, Next);
    program.branch(IPV6, V6, Drop);

    // Both leave the protocol in the accumulator, and where its header starts in the index register.
    program.label(V4);
    program.step(BPF_LD | BPF_H | BPF_ABS, 6);
    program.steps.push((BPF_JMP | BPF_JSET, FRAGMENT_OFFSET, [Drop, Next]));
    program.step(BPF_LDX | BPF_B | BPF_MSH, 0);
    program.step(BPF_LD | BPF_B | BPF_ABS, 9);
    program.branch(TCP, Tcp, Transport);
    program.label(V6);
    program.step(BPF_LDX | BPF_W | BPF_IMM, 40);
    program.step(BPF_LD | BPF_B | BPF_ABS, 6);
    program.accept_any(&[HOP_BY_HOP]);
    program.branch(TCP, Tcp, Transport);

    program.label(Transport);
    program.accept_any(&IP_PROTOCOLS);
    program.branch(UDP, Udp, Drop);
    for (label, offsets, ports) in [(Udp, &[2][..], &UDP_PORTS[..]), (Tcp, &[0, 2], ports)] {
        program.label(label);
        for offset in offsets {
            program.step(BPF_LD | BPF_H | BPF_IND, *offset);
            program.accept_any(ports);
        }
        program.step(BPF_RET, 0);
    }
    program.label(Accept);
    program.step(BPF_RET, u32::MAX);
    program.label(Drop);
    program.step(BPF_RET, 0);
    program.assemble()
}

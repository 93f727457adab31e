//! The targets that talk to the embedded target, over a small disk in memory.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use crate::disk::testing::ScriptedMedium;
use crate::login::{Identity, Key, Parameters};
use crate::net::Leg;
use crate::pdu::{Header, IscsiName, Isid, Opcode, Pdu, Sn, Tag, flag};
use crate::scsi::Lun;
use crate::target::{Admitted, LocalLink, Settings, Target};

const PATIENCE: Duration = Duration::from_secs(30);

thread_local! {
    static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime");
}

/// The low bits of `choice` set the session's keys.
async fn connect(choice: u8) -> LocalLink {
    let name = IscsiName::new("iqn.a").expect("a name");
    let (target, mut agreed) = (Target::new(name.clone()), Parameters::default());
    target.device.set_units([(Lun(0), ScriptedMedium::unit().0)].into());
    (agreed[Key::ErrorRecoveryLevel], agreed[Key::InitialR2T]) =
        ((choice & 1).into(), (choice >> 1 & 1).into());
    let identity =
        Identity { initiator: name, target: None, isid: Isid::default(), tsih: 0, cid: 0 };
    let settings = Settings {
        queue_depth: 8,
        ping_interval: PATIENCE,
        ping_timeout: None,
        text_timeout: PATIENCE,
        esxi_aborts: false,
    };
    target
        .connect(Admitted {
            identity: &identity,
            account: None,
            agreed,
            settings,
            cmd_sn: Sn(0),
            stat_sn: Sn(0),
        })
        .await
        .expect("a first session")
        .1
}

/// Sends a PDU, and returns what is ready. None once the target has closed the connection.
async fn exchange(link: &mut LocalLink, pdu: Option<Pdu>, waits: bool) -> Option<Vec<Pdu>> {
    pdu.into_iter().for_each(|pdu| link.queue(pdu));
    let read = poll_fn(|cx| {
        let _ = link.poll_flush(cx, false);
        match link.poll_fill(cx, usize::MAX) {
            Poll::Pending if !waits => Poll::Ready(Ok(0)),
            read => read,
        }
    });
    tokio::time::timeout(PATIENCE, read).await.expect("an answer").ok()?;
    Some(std::iter::from_fn(|| link.next_pdu(|_, _| false).ok().flatten()).collect())
}

/// Headers, each followed by as many bytes as the last byte of its data length says.
pub fn pdus(input: &[u8]) {
    let Some((choice, mut rest)) = input.split_first() else { return };
    let play = async {
        let mut link = connect(*choice).await;
        while let Some((header, after)) = rest.split_first_chunk::<{ Header::LEN }>() {
            let data;
            (data, rest) = after.split_at(after.len().min(header[7].into()));
            let answers =
                exchange(&mut link, Some(Pdu::new(Header(*header), data.to_vec())), false).await?;
            assert!(
                answers.iter().all(|pdu| pdu.opcode().is_from_target() && pdu.data().len() <= 8192)
            );
        }
        Some(())
    };
    RUNTIME.with(|runtime| runtime.block_on(play));
}

/// A CDB of 16 bytes, a length byte and that much of a parameter list, again and again. Each command
/// must get a status, and no more data than it expects.
pub fn commands(mut input: &[u8]) {
    const EXPECTED: u32 = 4096;
    let play = async {
        let (mut link, mut cmd_sn) = (connect(0).await, Sn(0));
        while let Some(([cdb @ .., len], after)) = input.split_first_chunk::<17>() {
            let list;
            (list, input) = after.split_at(after.len().min((*len).into()));
            let expected =
                if list.is_empty() { EXPECTED } else { list.len().try_into().unwrap_or(0) };
            let header = Header::new(Opcode::SCSI_COMMAND)
                .with_cdb(cdb)
                .with_expected_length(expected)
                .with_itt(Tag(cmd_sn.0));
            let header = header
                .with_cmd_sn(cmd_sn.take())
                .with_flag(if list.is_empty() { flag::READ } else { flag::WRITE }, true);
            let (mut command, mut answers) =
                (Some(Pdu::new(header, list.to_vec())), Vec::<Pdu>::new());
            while !answers.iter().any(|pdu| pdu.header().has_scsi_status()) {
                answers.extend(
                    exchange(&mut link, command.take(), true).await.expect("the session goes on"),
                );
            }
            let read = answers
                .iter()
                .filter(|pdu| pdu.opcode() == Opcode::DATA_IN)
                .map(|pdu| pdu.data().len());
            assert!(read.sum::<usize>() <= EXPECTED as usize);
        }
    };
    RUNTIME.with(|runtime| runtime.block_on(play));
}

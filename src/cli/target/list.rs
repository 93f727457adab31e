//! `target list`.

use serde_json::Value;

use crate::cli::client::Client;
use crate::cli::{Outcome, output};

fn text(value: &Value) -> String {
    let number = || value.as_u64().map_or("-".to_owned(), |number| number.to_string());
    value.as_str().map_or_else(number, str::to_owned)
}

fn size(value: &Value) -> String {
    value.as_u64().map_or("-".to_owned(), output::size)
}

fn image(lun: &Value) -> String {
    match lun["base"].as_str() {
        _ if lun["ram"] == true => "(RAM)".to_owned(),
        Some(base) => format!("{} on {base}", text(&lun["path"])),
        None => text(&lun["path"]),
    }
}

fn state(lun: &Value) -> String {
    let state = match (lun["offline"].as_str(), lun["failure"].as_str()) {
        _ if lun.is_null() => return "no disks".to_owned(),
        (Some(why), _) => return format!("offline: {why}"),
        (_, Some(why)) => return format!("failed: {why}"),
        _ if lun["type"] == "dvd" => "DVD",
        _ if lun["read_only"] == true => "read-only",
        _ if lun["write_cache"] == false => "read-write, no cache",
        _ => "read-write",
    };
    let viewers = ["initiator", "chap_user"].into_iter().filter_map(|key| lun[key].as_array());
    let viewers: Vec<_> = viewers.flatten().map(text).collect();
    if viewers.is_empty() {
        state.to_owned()
    } else {
        format!("{state}, for {}", viewers.join(" "))
    }
}

fn row(target: &Value, lun: &Value) -> [String; 9] {
    [
        text(&target["name"]),
        text(&lun["id"]),
        size(&lun["bytes"]),
        size(&lun["allocated_bytes"]),
        size(&lun["filesystem"]["free_bytes"]),
        image(lun),
        output::accounts(&target["chap"]),
        output::words(&output::guards(target, &["chap"]), "-"),
        state(lun),
    ]
}

pub async fn run(client: &Client, json: bool) -> Outcome {
    let targets: Vec<Value> = client.call(client.get("targets")).await?;
    if json {
        return output::json(&targets);
    }
    let rows = targets.iter().flat_map(|target| {
        let luns = target["lun"].as_array().filter(|luns| !luns.is_empty());
        luns.cloned().unwrap_or(vec![Value::Null]).into_iter().map(move |lun| row(target, &lun))
    });
    let none = "No local targets. Add one with `iscsi-switch target add NAME --size 10GiB`.";
    let heads =
        ["TARGET", "LUN", "SIZE", "ALLOCATED", "POOL FREE", "IMAGE", "CHAP", "GUARDS", "STATE"];
    output::table(heads, rows, none)
}

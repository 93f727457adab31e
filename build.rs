fn main() {
    // Macros embed these folders, and cannot tell Cargo of a file that is new.
    println!("cargo::rerun-if-changed=web");
    println!("cargo::rerun-if-changed=migrations");
}

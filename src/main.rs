fn main() -> std::process::ExitCode {
    iscsi_switch::main()
}

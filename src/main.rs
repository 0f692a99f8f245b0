fn main() -> std::process::ExitCode {
    rvwmo_emu::cli::main()
}

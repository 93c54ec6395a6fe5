//! The man page and the shell completions, made from the command line's own definition.

use std::io;
use std::io::Write;

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::arguments::Arguments;

const ENDING: &str = r".SH ENVIRONMENT
.TP
.B P2PFS_STATE
The state directory, unless \-\-state is given.
.TP
.B P2PFS_LOG
How much a node logs, such as debug.
.SH EXIT STATUS
0 is success, 2 is wrong usage, and 1 is any other failure.
.SH SEE ALSO
.BR mount.p2pfs (8),
.BR systemctl (1)
";

pub fn completions(shell: Shell) -> Vec<u8> {
    // clap_complete offers hidden commands too.
    let all = Arguments::command();
    let mut shown = Command::new("p2pfs")
        .version(env!("CARGO_PKG_VERSION"))
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()));
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut shown, "p2pfs", &mut script);
    script
}

/// One page, with a subsection for each command.
pub fn man_page() -> io::Result<Vec<u8>> {
    let command = Arguments::command().disable_help_subcommand(true);
    let (man, mut page) = (Man::new(command.clone()).title("P2PFS"), Vec::new());
    for section in [Man::render_title, Man::render_name_section, Man::render_synopsis_section] {
        section(&man, &mut page)?;
    }
    man.render_options_section(&mut page)?;
    writeln!(page, ".SH COMMANDS")?;
    describe_commands(&command, "p2pfs", &mut page)?;
    page.extend(ENDING.as_bytes());
    Ok(page)
}

fn describe_commands(parent: &Command, called: &str, page: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        let called = format!("{called} {}", command.get_name());
        if !command.is_subcommand_required_set() {
            let man = Man::new(command.clone().bin_name(&called).disable_help_flag(true).disable_help_subcommand(true));
            let mut text = Vec::new();
            for section in [Man::render_synopsis_section, Man::render_description_section, Man::render_options_section]
            {
                section(&man, &mut text)?;
            }
            writeln!(page, ".SS \"{called}\"")?;
            // Each comes with a preamble and a heading, as for a page of its own.
            let text = String::from_utf8_lossy(&text);
            let mut gap = false;
            for line in text.lines().filter(|line| !line.starts_with(".ie ") && !line.starts_with(".el ")).skip(1) {
                if line.starts_with(".SH") {
                    gap = true;
                } else {
                    let paragraph = std::mem::take(&mut gap) && !line.starts_with('.');
                    writeln!(page, "{}{line}", if paragraph { ".PP\n" } else { "" })?;
                }
            }
        }
        describe_commands(command, &called, page)?;
    }
    Ok(())
}

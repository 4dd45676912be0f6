"""`cottle shell` at a terminal."""

import os
import pty
import re
import select

from servers import COTTLE


def test_editing_completion_history_and_interrupts(database, tmp_path):
    process, terminal = pty.fork()
    if process == 0:
        os.execve(COTTLE, ["cottle", "shell", database.url], {"TERM": "xterm", "HOME": str(tmp_path)})

    def press(keys, expected, prompt=True):
        os.write(terminal, keys.encode())
        # The editor turns bracketed paste on when it starts to read, and off when it has a statement.
        shown, pattern = "", re.escape(expected) + (r".*\x1b\[\?2004h.*> " if prompt else "")
        while not re.search(pattern, shown, re.DOTALL):
            assert select.select([terminal], [], [], 120)[0], shown
            shown += os.read(terminal, 4096).decode()

    try:
        press("", "lists the commands")
        press("CREATE TABLE customer (\rbalance int);\r", "CREATE TABLE\r\n")
        press("ins\t into cust\t values (41);\r", "INSERT 0 1")
        press("UPDATE customer SET bal\t = balance + 1 RETURNING *;\r", " 42")
        press("\x1b[A\r", " 43")
        press("SELECT pg_sleep(600);\r", "(\x1b[36m600\x1b[0m);", prompt=False)
        while database.psql("\\t\nSELECT count(*) FROM pg_stat_activity WHERE query ^@ 'SELECT pg_sleep' AND state = 'active'").strip() != "1":
            pass
        press("\x03", "Interrupted")
        # Ctrl-C discards the line before it, at times just as the shell turns to read it.
        for keys, expected in [*[("7\r\x03", "Interrupted")] * 50, ("8\r\\.\r", "COPY 1")]:
            press("COPY customer FROM STDIN;\r", "Type the rows", prompt=False)
            press(keys, expected)
        press("SELECT sum(balance) FROM customer;\r", " 51")
        os.write(terminal, b"\x04")
        assert os.waitpid(process, 0)[1] == 0
    finally:
        os.close(terminal)
    assert "insert into customer" in (tmp_path / ".cottle_history").read_text()

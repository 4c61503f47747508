"""Run a command at the start of a second whose Unix time is TURN, modulo TURNS.

Arguments: TURN TURNS COMMAND...

SCOPE's srsepc seeds its temporary identities (M-TMSIs) with the second in which it starts. Two EPCs
with one seed issue the same identities, and then mistake a phone from the other cell for their own.
"""

import os
import sys
import time


def main(turn: str, turns: str, *command: str) -> None:
    time.sleep((int(turn) - time.time()) % int(turns))
    os.execvp(command[0], command)


if __name__ == "__main__":
    main(*sys.argv[1:])

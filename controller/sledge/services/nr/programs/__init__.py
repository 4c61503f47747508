"""The agent that runs on a node beside each gNB. It needs Python 3.8 or later."""

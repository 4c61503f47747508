"""WiFi's programs for the hosts, for Python 3.8 or later. Each unit gets its own copy."""

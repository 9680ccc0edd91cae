"""Models with integer variables: by HiGHS if they are linear, and else by branch and cut."""
